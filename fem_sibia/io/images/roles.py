"""What the name of a structure or a label says of it."""

import re
import unicodedata

_CERTAIN = {
    "cavity": r"(resection |surgical )?cavity|rc",
    "oedema": r"(peritumou?ral )?o?edema|ed|snfh|flair( abnormality| hyperintensity)?",
    "core": r"(tumou?r )?core|tc",
    "enhancing": r"enhancing( tumou?r)?|et",
    "necrosis": r"necrotic core|necros[ie]s|non ?enhancing( tumou?r)?|netc|ncr",
    "tumor": r"(whole )?tumou?r|gtv|lesion|glioma|mass|neoplasm",
}
_NEOPLASMS = "gli|blast|cyt|meningi|schwann|neurin|neur|lymph|aden|carcin|sarc|melan|ependym|chord"
_TUMOR = (
    rf"tume?o?u?r|gtv|neoplas|metasta|({_NEOPLASMS}|pharyngi|germin|papill)oma\b"
    r"|\b(tv|gbm|[hl]gg|mets?|mass)\b"
)
_LIKELY = {
    "cavity": r"cavity|\b(tumou?r|surgical|resection) ?bed\b|\bresected"
    rf"|^(?!.*({_TUMOR}|resid|lesion|enhanc)).*resection",
    "oedema": r"edem|\bodem|flair|\bsnfh\b|peritumou?ral|hyperintens",
    "necrosis": r"ne[ck]ro|\b(non|un) ?enhanc|\bnetc\b",
    "enhancing": r"enhanc",
    "core": r"(\b|tumou?r)core\b",
    "tumor": rf"{_TUMOR}|lesion",
}
"""The first that a name has a word of."""
_NO_TUMOR = (
    r"^(non?|not) ?(tumou?r|lesion|gtv)|\b(normal|healthy|[cp]tv)|^(brain|body) gtv"
    r"|\b(oral|nasal|sinus)\b|mass effect|(radiation|radio) ?necro|stroke|infarct|isch?a?em"
    r"|\b(ms|wm|white matter) (lesion|hyperintens)"
)
"""Names that have a word for a tumor or a part of one, and mean something else."""
_EXCEPT = r" (without|w o|wo|minus|excl\w*|except|no|not) .*"
_TOGETHER = r" (and|with|incl\w*|plus) "
_TISSUES = {
    "gm": r"(cortical |deep |subcortical )?(gm|gr[ae]y( ?matter)?)|cortex",
    "wm": r"wm|white( ?matter)?",
    "csf": r"csf|cerebro ?spinal fluid|ventricles?",
}
_OTHER = (
    r"ha?ematoma|ha?emorrhag|hygroma|blood|background|brain|cereb|cort(ex|ical)|matter|ventric"
    r"|thalam|caudate|putamen|pallid|hippocamp|amygdala|accumbens|ventral ?dc|callos|chiasm|optic"
    r"|plexus|vessel|gyrus|sulcus|skull|scalp|bone|\b(ctx|cc|gm|wm|csf|vent|eyes?|lens|body|skin)\b"
)
_NONDESCRIPT = r"(new|segmentation|segment|seg|structure|label|mask|region|roi|voi|contour| )*|\w"


def role(name: str) -> str | None:
    """The part of a lesion that a name stands for, if it leaves no doubt."""
    return next((x for x, names in _CERTAIN.items() if re.fullmatch(names, _words(name))), None)


def likely_role(name: str) -> str | None:
    """The part of a lesion that a word of the name stands for, as in `GTV_boost`."""
    words = re.sub(_EXCEPT, "", re.sub(r"\b(un|non ?|not )resect\w*", "", _words(name)).strip())
    if re.search(_NO_TUMOR, words):
        return None
    found = {role(x) or _first_likely(x) for x in re.split(_TOGETHER, words)[::2]} - {None}
    if len(found) < 2:
        return next(iter(found), None)
    return "tumor" if found & {"tumor", "oedema"} else "core"


def tissue(name: str) -> str | None:
    """The healthy tissue that a name stands for: "gm", "wm" or "csf"."""
    return next((x for x, names in _TISSUES.items() if re.fullmatch(names, _words(name))), None)


def is_other(name: str) -> bool:
    """Whether a name is known to stand for something that is no tumor, such as an organ."""
    return not likely_role(name) and bool(re.search(f"{_NO_TUMOR}|{_OTHER}", _words(name)))


def is_nondescript(name: str) -> bool:
    """Whether it is a name that a program gives to a new structure."""
    return bool(re.fullmatch(_NONDESCRIPT, _words(name)))


def _first_likely(words: str) -> str | None:
    return next((x for x, pattern in _LIKELY.items() if re.search(pattern, words)), None)


def _words(name: str) -> str:
    """In lower case, without accents and numbers, and parted by single spaces."""
    plain = "".join(x for x in unicodedata.normalize("NFKD", name) if not unicodedata.combining(x))
    plain = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", plain).lower().replace("œ", "oe")
    return re.sub(r"[\W_\d]+", " ", re.sub("[+&]", " and ", plain)).strip()
