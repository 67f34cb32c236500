"""What a run found, in sentences, and the names and units of its figures."""

from collections.abc import Iterator, Mapping
from typing import Any

from fem_sibia.report import coverage
from fem_sibia.settings.couple import DEFAULT_ATLAS

NAMES = {
    "observed_tumor_ml": ("Segmented tumor", "mL"),
    "tumor_ml": ("Tumor that the margin starts from", "mL"),
    "cavity_ml": ("Resection cavity", "mL"),
    "volume_ml": ("Simulated tumor, above half density", "mL"),
    "foci": ("Separate foci", ""),
    "infiltration_length_mm": ("Infiltration length √(k/ρ)", "mm"),
    "front_travel_mm": ("Distance that the front has travelled", "mm"),
    "rho": ("Growth rate × age, ρT", ""),
    "total_diffusivity": ("Diffusivity × age, kT", "mm²"),
    "displaced_ml": ("Volume displaced", "mL"),
    "largest_push_mm": ("Largest push", "mm"),
    "midline_shift_mm": ("Midline shift", "mm"),
    "geodesic_ml": ("Tumor and margin", "mL"),
    "euclidean_no_barriers_ml": ("Tumor and a uniform margin through everything", "mL"),
    "spared_ml": ("Spared, of the uniform margin in the brain", "mL"),
    "added_ml": ("Added beyond it", "mL"),
    "jaccard_geodesic": ("Overlap of the margin with the later tumor", "Jaccard"),
    "jaccard_euclidean": ("The same for a uniform margin", "Jaccard"),
    "dice_tumor": ("Overlap of the simulated and the segmented tumor", "Dice"),
    "dice_whole": ("The same at equal volume", "Dice"),
    "dice_whole_ball": ("The same for a ball", "Dice"),
    "dice_brain": ("Overlap of the atlas's and the patient's tissues", "Dice"),
    "l2_ratio": ("Difference of the scans, over that after the affine step", ""),
    "min_det": ("Strongest compression by the map", "× volume"),
    "folded_voxels": ("Folds in the map", "voxels"),
    "seed_error_mm": ("Distance from the true origin", "mm"),
    "map_error_mm": ("Mean distance from the true map", "mm"),
}


def sentences(record: Mapping[str, Any]) -> Iterator[str]:
    metrics, settings = record.get("metrics") or {}, record.get("settings") or {}

    def amount(key: str) -> str:
        ends = metrics.get("intervals", {}).get(key)
        interval = f" ({_round(ends[0])} to {_round(ends[1])})" if ends else ""
        return f"{_round(metrics[key])} {NAMES[key][1]}{interval}"

    yield from coverage.sentences(metrics)
    if "observed_tumor_ml" in metrics:
        foci = f", in {count} foci" if (count := metrics.get("foci", 1)) > 1 else ""
        yield f"The segmented tumor measures {amount('observed_tumor_ml')}{foci}."
    if "infiltration_length_mm" in metrics:
        yield _origin(record)
        yield (
            "Beyond its edge, the density of cells falls by a factor of e in about "
            f"{amount('infiltration_length_mm')}."
        )
    if metrics.get("displaced_ml"):
        yield (
            f"It displaces {amount('displaced_ml')} of brain, pushes tissue by up to "
            f"{amount('largest_push_mm')}, and shifts the midline by {amount('midline_shift_mm')}."
        )
    elif "displaced_ml" in metrics:
        yield f"No push shows: it displaces {amount('displaced_ml')} of brain."
    if "geodesic_ml" in metrics:
        width = f" of {settings['margin_mm']:g} mm" if settings.get("margin_mm") else ""
        yield (
            f"With its margin it measures {amount('geodesic_ml')}, as with a uniform one{width} "
            f"that goes around the barriers. The margin spares {amount('spared_ml')} of that, and "
            f"takes in {amount('added_ml')} elsewhere."
        )
    if "dice_whole_ball" in metrics:
        yield (
            f"The model overlaps the tumor with a Dice of {metrics['dice_whole']:.2f}, and a plain "
            f"ball with {metrics['dice_whole_ball']:.2f}. A good fit is not yet a prediction."
        )
    if "l2_ratio" in metrics:
        yield (
            f"The map leaves {metrics['l2_ratio']:.0%} of the difference between the scans that "
            "the affine step had left."
        )
    if record.get("contrasts_differ"):
        yield "The scans differ in contrast, and were matched by what they have in common."


def _origin(record: Mapping[str, Any]) -> str:
    metrics = record["metrics"]
    spread = metrics.get("seed_patient_spread_mm") or metrics.get("seed_sd_mm")
    text = f"It began near {_point(metrics['seed_patient_mm'][0])} mm in the scan"
    text += f", give or take {_round(spread[0])} mm" if spread else ""
    if [atlas["path"] for atlas in record.get("atlases", [])] == [DEFAULT_ATLAS]:
        point = metrics["seed_mm"][0]
        side = (
            "on the midline"
            if abs(point[0]) < 3
            else f"on the {'left' if point[0] < 0 else 'right'}"
        )
        text += f": {side}, at {_point(point)} in MNI152"
    others = " That is the first focus." if len(metrics["seed_patient_mm"]) > 1 else ""
    return f"{text}.{others}"


def _point(point: list[float]) -> str:
    return f"({', '.join(str(round(x)) for x in point)})"


def _round(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 10 else f"{value:.1f}"
