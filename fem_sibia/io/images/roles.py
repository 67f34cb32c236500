"""What the name of a structure or a label says of it."""

import re

_CERTAIN = {
    "cavity": r"(resection |surgical )?cavity|rc",
    "oedema": r"(peritumou?ral )?o?edema|ed|snfh|flair( abnormality| hyperintensity)?",
    "core": r"(tumou?r |necrotic )?core|necros[ie]s|(non ?)?enhancing( tumou?r)?|et|netc|ncr",
    "tumor": r"(whole )?tumou?r|gtv|lesion|glioma|mass|neoplasm",
}
_LIKELY = {
    "background": r"\b(non?|without|minus) ?(tumou?r|lesion|gtv)|\b(normal|healthy|ctv|ptv)"
    r"|^(brain|body) .*gtv",
    "cavity": r"cavity|resect",
    "oedema": r"edema|flair|\bsnfh\b",
    "core": r"necro|enhanc|(\b|tumou?r)core\b",
    "tumor": r"tumou?r|lesion|gtv|neoplasm|oma\b|\b(tv|gbm|mets?|metastas[ie]s|mass)\b",
}
_NONDESCRIPT = r"((new )?(segment(ation)?|seg|structure|label|mask|region|roi|voi|contour) ?)*|\w"


def role(name: str) -> str | None:
    """If the name leaves no doubt."""
    return next((x for x, names in _CERTAIN.items() if re.fullmatch(names, _words(name))), None)


def likely_role(name: str) -> str | None:
    """If a word of the name is one for a tumor or a part of it, as in `GTV_boost`."""
    found = next((x for x, words in _LIKELY.items() if re.search(words, _words(name))), None)
    return role(name) or (None if found == "background" else found)


def is_nondescript(name: str) -> bool:
    """As a program calls a new structure."""
    return bool(re.fullmatch(_NONDESCRIPT, _words(name)))


def _words(name: str) -> str:
    return re.sub(r"[\W_\d]+", " ", name.lower()).strip()
