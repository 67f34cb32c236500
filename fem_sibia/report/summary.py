"""What a run found, in sentences, and the names and units of its figures."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from fem_sibia.report import comparison, coverage, forecast, targets
from fem_sibia.report.numbers import amount
from fem_sibia.settings.couple import DEFAULT_ATLAS

NAMES = {
    **forecast.NAMES,
    "gtv_ml": ("GTV", "mL"),
    "ctv_ml": ("CTV by the guideline", "mL"),
    "ctv_model_ml": ("CTV by the model", "mL"),
    "ctv_spared_ml": ("Of the CTV, moved by the model", "mL"),
    "ptv_ml": ("PTV", "mL"),
    "observed_tumor_ml": ("Segmented tumor", "mL"),
    "tumor_ml": ("Tumor that the margin starts from", "mL"),
    "cavity_ml": ("Resection cavity", "mL"),
    "volume_ml": ("Simulated tumor, above half density", "mL"),
    "foci": ("Separate foci", ""),
    "infiltration_length_mm": ("Infiltration length, in the model", "mm"),
    "front_travel_mm": ("Advance of the tumor's edge, in the model", "mm"),
    "rho": ("Growth rate × the tumor's age", ""),
    "total_diffusivity": ("Rate of spread × the tumor's age", "mm²"),
    "displaced_ml": ("Brain displaced, in the model", "mL"),
    "largest_push_mm": ("Largest displacement, in the model", "mm"),
    "midline_shift_mm": ("Midline shift, in the scan", "mm"),
    "simulated_midline_shift_mm": ("Midline shift, in the model", "mm"),
    "geodesic_ml": ("Tumor and margin", "mL"),
    "euclidean_no_barriers_ml": ("Tumor and a uniform margin, without barriers", "mL"),
    "spared_ml": ("In the uniform margin alone", "mL"),
    "added_ml": ("In the margin alone", "mL"),
    "growth_jaccard_geodesic": ("Overlap of the margin with the new growth", "Jaccard"),
    "growth_jaccard_euclidean": ("The same for a uniform margin", "Jaccard"),
    "dice_tumor": ("Overlap of the simulated and the segmented tumor", "Dice"),
    "dice_whole": ("The same at equal volume", "Dice"),
    "dice_whole_ball": ("The same for a ball", "Dice"),
    "dice_brain": ("Overlap of the atlas's and the patient's tissues", "Dice"),
    "l2_ratio": ("Difference of the scans, over that after the affine step", ""),
    "min_det": ("Strongest compression by the map", "× volume"),
    "folded_voxels": ("Folds in the map", "voxels"),
    "mesh_cortex_ml": ("Cortex, in the mesh", "mL"),
    "mesh_white_matter_ml": ("White matter, in the mesh", "mL"),
    "mesh_ventricles_ml": ("Ventricles, in the mesh", "mL"),
    "mesh_cerebellum_ml": ("Cerebellum, in the mesh", "mL"),
    "seed_error_mm": ("Distance from the true origin", "mm"),
    "map_error_mm": ("Mean distance from the true map", "mm"),
}


def figure(metrics: Mapping[str, Any], key: str) -> str:
    """With its unit and its range, or its bound if only that is known."""
    unit, value = NAMES[key][1], metrics[key]
    for side, bound in metrics.get("bounds", {}).get(key, {}).items():
        return f"{side} {amount(bound, unit)} {unit}".strip()
    ends = metrics.get("intervals", {}).get(key)
    name = "90% range" if "forecast_ml" in metrics else "range"
    interval = f" ({name} {amount(ends[0], unit)} to {amount(ends[1], unit)})" if ends else ""
    return f"{amount(value, unit)} {unit}".strip() + interval


def figures(metrics: Mapping[str, Any], keys: Iterable[str] = NAMES) -> dict[str, str]:
    return {NAMES[key][0]: figure(metrics, key) for key in keys if key in metrics}


def ranges(metrics: Mapping[str, Any]) -> str:
    """What they mean, if there are any."""
    if "forecast_ml" in metrics:
        return forecast.RANGES
    return bool(metrics.get("intervals")) * (
        "A range shows how far a figure moves if the tumor's outlines, the atlas or the model's "
        "assumptions are somewhat off. It is no confidence interval: if the model itself is wrong "
        "for this tumor, the truth may lie outside it."
    )


def sentences(record: Mapping[str, Any]) -> list[str]:
    first, second = findings(record)
    return first + second


def findings(record: Mapping[str, Any]) -> tuple[list[str], list[str]]:
    """What a page opens with, and what may wait: the model, after targets or a forecast."""
    metrics = record.get("metrics") or {}
    if "ranking" in metrics:
        return list(comparison.sentences(metrics)), []
    if drawn := list(targets.sentences(record)):
        return [*drawn, *_midline(metrics), *_ct(metrics)], list(_model(record))
    if "forecast_ml" in metrics:
        return list(forecast.sentences(record)), list(forecast.details(metrics, _said(metrics)))
    scores = [*coverage.sentences(metrics), *forecast.counts(metrics)]
    return [*scores, *_tumor(record), *_midline(metrics), *_model(record), *_map(record)], []


def _said(metrics: Mapping[str, Any]) -> dict[str, str]:
    return {key: figure(metrics, key) for key in NAMES if key in metrics}


def _tumor(record: Mapping[str, Any]) -> Iterator[str]:
    metrics, settings = record.get("metrics") or {}, record.get("settings") or {}
    said = _said(metrics)
    if "observed_tumor_ml" in said:
        foci = f", in {count} foci" if (count := metrics.get("foci", 1)) > 1 else ""
        yield f"The segmented tumor measures {said['observed_tumor_ml']}{foci}."
    if "geodesic_ml" in said:
        width = f" of {settings['margin_mm']:g} mm" if settings.get("margin_mm") else ""
        yield (
            f"With its margin the tumor measures {said['geodesic_ml']}, as with a uniform "
            f"one{width} that goes around the barriers. The margin spares {said['spared_ml']} of "
            f"that, and takes in {said['added_ml']} elsewhere."
        )


def _midline(metrics: Mapping[str, Any]) -> Iterator[str]:
    if "midline_shift_mm" in metrics:
        yield (
            f"The scan shows a midline shift of {figure(metrics, 'midline_shift_mm')}, at the "
            "septum or the third ventricle. In healthy brains this measure is up to 2 mm."
        )


def _ct(metrics: Mapping[str, Any]) -> Iterator[str]:
    if "ct_shift_mm" in metrics:
        share = metrics.get("ct_confirmed")
        yield (
            f"The structures are on the planning CT, moved by {metrics['ct_shift_mm']:.1f} mm and "
            f"turned by {metrics['ct_turn_deg']:.1f}°."
            + ("" if share is None else f" The CT confirms that in {share:.0%} of the brain.")
            + " Check that alignment with the viewer's layer of the CT."
        )


def _model(record: Mapping[str, Any]) -> Iterator[str]:
    said = _said(metrics := record.get("metrics") or {})
    if "infiltration_length_mm" in said:
        yield _origin(record)
        yield (
            "In the model, the density of tumor cells beyond the visible edge falls to about a "
            f"third over {said['infiltration_length_mm']}. This is the infiltration length."
        )
    if metrics.get("displaced_ml"):
        shift = metrics["simulated_midline_shift_mm"]
        yield (
            f"In the model, the tumor displaces {said['displaced_ml']} of brain, and shifts the "
            f"midline by {amount(abs(shift), 'mm')} mm{' the other way' * (shift < 0)}."
        ) + bool(metrics.get("herniation")) * " That shift was fitted to the scan's."
    elif "displaced_ml" in said:
        yield f"The model finds no mass effect: {said['displaced_ml']} of brain are displaced."
    if "dice_whole_ball" in said:
        yield (
            f"The model overlaps the tumor with a Dice of {metrics['dice_whole']:.2f}, and a plain "
            f"ball with {metrics['dice_whole_ball']:.2f}, where 1 is a perfect match. A good fit "
            "is not yet a prediction."
        )


def _map(record: Mapping[str, Any]) -> Iterator[str]:
    metrics = record.get("metrics") or {}
    if "mesh_cells" in metrics:
        yield (
            f"The mesh has {metrics['mesh_cells']} tetrahedra, and none is inverted. Their radius "
            f"ratio is {metrics['mesh_quality_median']:.2f} in the median and "
            f"{metrics['mesh_quality_min']:.2f} at least, where 1 is a regular one's."
        )
    if "unmatched_share" in metrics:
        # Rounded so that 100% means that nothing is outlined.
        left = math.ceil(round(100 * metrics["unmatched_share"], 9))
        rest = " The rest is outlined as unmatched." if left else ""
        yield f"The edges of the two scans line up in {100 - left}% of the brain.{rest}"
    if "l2_ratio" in metrics and record.get("stopped") != "rigid":
        yield (
            f"The map leaves {metrics['l2_ratio']:.0%} of the difference between the scans that "
            "the affine step had left."
        )
    if record.get("contrasts_differ"):
        yield (
            "The scans differ in contrast, and were matched by what they have in common. Their "
            "difference would mean nothing: compare them by the outline, or as a chequerboard."
        )


def _origin(record: Mapping[str, Any]) -> str:
    metrics = record["metrics"]
    spread = metrics.get("seed_patient_spread_mm") or metrics.get("seed_sd_mm")
    text = f"The model starts the tumor near {point(metrics['seed_patient_mm'][0])} mm in the scan"
    text += f", give or take {amount(spread[0], 'mm')} mm" if spread else ""
    if [atlas["path"] for atlas in record.get("atlases", [])] == [DEFAULT_ATLAS]:
        x, *_ = seed = metrics["seed_mm"][0]
        side = "on the midline" if abs(x) < 3 else f"on the {'left' if x < 0 else 'right'}"
        text += f": {side}, at {point(seed)} in MNI152"
    others = " That is the first focus." if len(metrics["seed_patient_mm"]) > 1 else ""
    return f"{text}.{others}"


def point(coordinates: Iterable[float]) -> str:
    return f"({', '.join(str(round(x)) for x in coordinates)})"
