"""Where a plan's tumor is, and what its targets are, in sentences."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from fem_sibia.report.numbers import amount

_BASES = {
    "concentration": "where the simulated tumor of this patient has the most cells",
    "front": "where the model's tumor would spread soonest, with no estimate for this patient",
}
_TOUCHING = 1.0
"""Millimetres between the centres of two voxels."""


def sentences(record: Mapping[str, Any]) -> Iterator[str]:
    metrics, settings = record.get("metrics") or {}, record.get("settings") or {}
    if location := record.get("location"):
        yield from _place(location)
    if "ctv_spared_ml" not in metrics:
        return
    gtv, ctv, ptv, moved = (
        f"{amount(metrics[f'{name}_ml'], 'mL')} mL" for name in ("gtv", "ctv", "ptv", "ctv_spared")
    )
    if "ctv_mm" not in settings:
        yield f"The GTV measures {gtv}, the CTV by the guideline {ctv}, and its PTV {ptv}."
        yield f"The CTV by the model has the same volume, and puts {moved} of it elsewhere."
        return
    oedema = "with" if settings["oedema"] else "without"
    yield (
        f"The GTV measures {gtv}, {oedema} any oedema that is marked. The CTV by the guideline "
        f"(ESTRO-EANO) adds {settings['ctv_mm']:g} mm, up to the skull, the falx and the "
        f"tentorium: {ctv}. Its PTV adds {settings['ptv_mm']:g} mm: {ptv}."
    )
    yield (
        f"The CTV by the model has the same volume, and moves {moved} of it to "
        f"{_BASES[record['ctv_model_basis']]}."
    )
    if missed := metrics.get("gtv_unexplained_ml"):
        volume = f"{amount(missed, 'mL')} mL" if missed >= 0.1 else "a speck"
        yield f"The model does not explain {volume} of the GTV, which keeps the guideline's margin."


def _place(location: Mapping[str, Any]) -> Iterator[str]:
    side = "both sides" if location["side"] == "both" else f"the {location['side']}"
    parts = [f"the {words(name)} ({share:.0%})" for name, share in location["lobes"].items()]
    yield f"The GTV lies on {side}, in {_listed(parts)}."
    reach = f"{location['reach_mm']:g} mm"
    inside = location.get("organs_inside") or {}
    if inside:
        shares = [
            f"{_share(inside[x])} of the {words(x)}"
            for x in sorted(inside, key=inside.__getitem__, reverse=True)
        ]
        yield f"Inside the GTV: {_listed(shares)}."
    near = [
        f"the {words(name)} ({'in contact' if mm <= _TOUCHING else amount(mm, 'mm') + ' mm'})"
        for name, mm in location["organs_mm"].items()
        if name not in inside
    ]
    if near:
        yield f"{'Also within' if inside else 'Within'} {reach} of it: {_listed(near)}."
    elif not inside:
        yield f"None of the organs that are drawn lies within {reach} of it."


def _share(share: float) -> str:
    if share == 1:
        return "all"
    return "nearly all" if share > 0.99 else "under 1%" if share < 0.01 else f"{share:.0%}"


def words(name: str) -> str:
    """For a part of the brain, as a record names it."""
    *parts, last = name.replace("chiasm", "optic_chiasm").split("_")
    return " ".join([last, *parts] if last in ("left", "right") else [*parts, last])


def _listed(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(parts[:-1]), *parts[-1:])))
