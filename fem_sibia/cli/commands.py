"""What each command takes beside its settings. An argument has the name of its function's."""

from dataclasses import dataclass, field
from typing import Any

from fem_sibia.cli.arguments import named_path
from fem_sibia.settings.base import Settings
from fem_sibia.settings.compare import CompareSettings
from fem_sibia.settings.couple import DEFAULT_ATLAS, CoupleSettings
from fem_sibia.settings.evaluate import RECURRENCE_LABELS_HELP, EvaluateSettings
from fem_sibia.settings.fit import FitSettings
from fem_sibia.settings.forecast import ForecastSettings
from fem_sibia.settings.forms import LAWS
from fem_sibia.settings.grow import GrowSettings
from fem_sibia.settings.margin import MarginSettings
from fem_sibia.settings.mesh import MeshSettings
from fem_sibia.settings.plan import PlanSettings
from fem_sibia.settings.register import RegisterSettings

type Arguments = dict[str, dict[str, Any]]
"""The keywords of argparse for each flag, or positional name, and the title of its `group`."""


@dataclass(frozen=True)
class Command:
    summary: str
    arguments: Arguments = field(default_factory=dict)
    settings: type[Settings] | None = None
    everyday: tuple[str, ...] = ()
    """The settings that the help lists first."""
    resumes: bool = False
    writes_file: bool = False


def _path(help: str, metavar: str | None = None, **details: Any) -> dict[str, Any]:
    return {"type": named_path, "help": help, "metavar": metavar, **details}


def _switch(help: str) -> dict[str, Any]:
    return {"action": "store_true", "help": help}


def _paths(group: str, **helps: str) -> Arguments:
    return {f"--{n.replace('_', '-')}": _path(x, "PATH", group=group) for n, x in helps.items()}


_PET = "an amino-acid PET that is aligned with the scan, for the tumor's density to follow"
_PATIENT = {
    "patient": _path(
        "folder of gm, wm, csf and tumor images, a BraTS case folder, or one label image",
        "PATIENT",
        nargs="?",
    ),
    "--t1": _path("in place of PATIENT: a T1, or else a T2 or a FLAIR"),
    "--seg": _path("and its tumor segmentation"),
    "--tensor": _path("diffusion tensors, for anisotropic growth", "FILE"),
    "--pet": _path(_PET, "FILE"),
}
_ATLASES = _path(
    "folder of gm, wm and csf images, or one label image; repeat it for several "
    f"(default: those of a result.json given as --settings, or else {DEFAULT_ATLAS})",
    action="append",
)
_FIBRE_ATLAS = {"--fibre-atlas": _path("diffusion tensors in MNI152 space", "FILE")}
_RUN = {"run": _path("the OUT of register or couple", "RUN")}
_INVERSE = {"--inverse": _switch("go from the fixed (patient) space to the moving")}
_LABELS = ("roi", "scheme", "labels")
_GRADIENTS = {
    "bval": "its b-values (default: the .bval beside it)",
    "bvec": "its directions, in FSL's frame (default: the .bvec beside it)",
}

_PLAN = {
    "scan": _path(
        "an image or a DICOM folder: a T1, with its skull or not, or a stripped T2 or FLAIR; or a "
        "folder of gm, wm and csf maps",
        "SCAN",
    ),
    "--seg": _path("its tumor: labels, RTSTRUCT or DICOM SEG", required=True),
    **_paths(
        "the patient's other scans",
        ct="the planning CT, as DICOM: SCAN is aligned with it, and the RTSTRUCT lies on it",
        tensor="diffusion tensors, which are aligned to SCAN; needs --tensor-format",
        dwi="or a diffusion-weighted scan to fit them to",
        **_GRADIENTS,
        pet=_PET,
    ),
    "--barrier": _path(
        "masks or label images, in the space of SCAN, that no target enters",
        "PATH",
        group="the patient's other scans",
        nargs="+",
        action="extend",
    ),
}
_COHORT = {
    "folder": _path("patients as in BraTS, BIDS or PredictGBM, or as DICOM", "FOLDER"),
    "--recurrence-labels": {"metavar": "TEXT", "help": RECURRENCE_LABELS_HELP},
    "--forecast-days": {
        "type": float,
        "metavar": "N",
        "help": "also forecast, so far ahead, each BIDS subject with dated sessions",
    },
    "--redo": {"nargs": "+", "metavar": "NAME", "help": "replace these patients' outdated results"},
    "--strict": _switch("end with the status 1 unless every patient is done"),
}
_EVALUATE = {
    "plans": _path("masks, a structure set, or the OUT of plan or margin", "PLAN", nargs="+"),
    "--recurrence": _path("the later tumor, aligned with the plans", "FILE", required=True),
    "--seg": _path("the earlier tumor, to score the new growth (default: a plan's GTV)", "FILE"),
}
_FORECAST = {
    "visits": _path("a table with the columns date, t1 and seg", "VISITS.csv"),
    "--treatments": _path("one with kind, start, end, fractions and dose", "FILE.csv"),
}
_COMPARE = {
    "patient": _path("a table of visits, or a patient as for fit", "INPUT", nargs="?"),
    "--model": {
        "nargs": "+",
        "required": True,
        "metavar": "MODEL",
        "help": f"two or more of {', '.join(LAWS)}, and Python files that define `forms`",
    },
    "--treatments": _path("with visits: a table of treatments, as for forecast", "FILE.csv"),
    "--t1": _path("in place of INPUT: a T1, or else a T2 or a FLAIR"),
    "--seg": _PATIENT["--seg"],
}
_GROW = {
    "parameters": _path("from couple, fit or forecast, or your own", "PARAMETERS.json"),
    "--start": _path(
        "a segmentation or a concentration in the atlas's space, for the seed", "IMAGE"
    ),
    "--atlas": _path(f"brain to grow in, or {DEFAULT_ATLAS} (default: the file's)"),
    "--tensor": _path("diffusion tensors in the atlas's space", "FILE"),
}
_REGISTER = {
    "moving": _path(f"the scan to move, or {DEFAULT_ATLAS}", "MOVING"),
    "fixed": _path("the scan to match", "FIXED"),
    "--moving-lesion": _path("what to ignore in MOVING", "MASK"),
    "--fixed-lesion": _path("what to ignore in FIXED", "MASK"),
}
_MESH = {
    "scan": _path("a T1, with its skull or not", "SCAN"),
    "--seg": _path("its tumor, if it has one: labels, RTSTRUCT or DICOM SEG"),
}
_WARP = {
    "image": _path("3D or 4D image in the moving (atlas) space", "IMAGE"),
    "--labels": _switch("take the nearest voxel, and write integers"),
}
_TRANSFER: Arguments = {
    "mesh": {
        "metavar": "MESH",
        "help": "mesh of the moving (atlas) image: .xdmf, .xml, .mesh, .msh, .vtu, .vtk, .stl or a "
        "FreeSurfer surface; points as .fcsv, .mrk.json or .csv; or template:ventricles or "
        "template:hemisphere for the default atlas",
    },
    "--expected": _path("where the points should arrive, to report each one's error", "POINTS"),
    "--frame": {
        "choices": ("scanner", "tkr"),
        "help": "scanner RAS, or the surface RAS of FreeSurfer and of meshes made from its "
        "surfaces (default: what the file says, or else scanner)",
    },
    "--output-frame": {
        "choices": ("scanner", "tkr"),
        "help": "frame of the result; scanner overlays the run's fields (default: as --frame, "
        "but scanner if the target image is not conformed)",
    },
    "--reference": _path(
        "FreeSurfer's volume, such as mri/orig.mgz, whose surface RAS the mesh is in "
        "(default: the run's own image); implies --frame tkr",
        "IMAGE",
    ),
    "--output-reference": _path("the same for the result; implies --output-frame tkr", "IMAGE"),
    "--smooth": _switch("smooth jagged surfaces, keeping their volumes"),
    "--min-quality": {
        "type": float,
        "default": 0.15,
        "metavar": "X",
        "help": "repair cells whose radius ratio the map takes below this (default: %(default)s)",
    },
    "--allow-outside": _switch("do not check that the mesh is in the brain"),
}
_MARGIN = {
    "tumor": _path("mask, probabilities, labels or structures", "TUMOR"),
    **_paths(
        "metric (one of --t1, --tensor, --dwi and --tissues)",
        t1="a scan to register the atlas with, or the OUT of couple; needs no DTI, and "
        "beside --tensor or --dwi gives the walls",
        fibre_atlas="with --t1: tensors in MNI152 space; needs --tensor-format",
        tensor="diffusion tensors; needs --tensor-format",
        dwi="diffusion-weighted scan to fit tensors to",
        **_GRADIENTS,
        tissues="folder of gm, wm and csf maps, or a label image, for an isotropic metric",
    ),
    **_paths("barriers", mask="the brain (default: where the tensor is valid)"),
    "--barrier": _path(
        "masks or label images of ventricles, falx and tentorium",
        "PATH",
        group="barriers",
        nargs="+",
        action="extend",
    ),
    **_paths(
        "comparisons",
        concentration="simulated tumor, or the OUT of couple or fit, to cut to the same volume",
        follow_up="later segmentation, to validate each plan against",
        follow_up_scan="its scan, to align with --scan",
        scan="the scan at the time of TUMOR; also the background of the report",
    ),
}

COMMANDS = {
    "demo": Command("run everything on a synthetic patient, with no download"),
    "plan": Command(
        "go from a scan and its segmentation to target volumes, meshes and a report",
        _PLAN | _FIBRE_ATLAS,
        PlanSettings,
        (*_LABELS, "ctv_mm", "ptv_mm", "oedema", "resolution"),
        resumes=True,
    ),
    "cohort": Command(
        "run plan on each patient of a folder, and score any recurrences",
        _COHORT | _FIBRE_ATLAS,
        PlanSettings,
        (*_LABELS, "ctv_mm", "ptv_mm", "oedema", "resolution"),
    ),
    "evaluate": Command(
        "score plans by the share of a recurrence that they cover",
        _EVALUATE,
        EvaluateSettings,
        ("recurrence_scheme", "recurrence_labels", "recurrence_roi"),
    ),
    "couple": Command(
        "find a tumor's seed in an atlas, and the map from atlas to patient",
        _PATIENT | {"--atlas": _ATLASES},
        CoupleSettings,
        ("strip", *_LABELS, "estimate", "resolution", "mass_effect"),
        resumes=True,
    ),
    "fit": Command(
        "find a tumor's seed in the patient's own anatomy",
        _PATIENT,
        FitSettings,
        ("strip", *_LABELS, "estimate", "resolution"),
    ),
    "forecast": Command(
        "calibrate the model on dated visits, and forecast the tumor",
        _FORECAST,
        ForecastSettings,
        ("days", *_LABELS, "resolution"),
        resumes=True,
    ),
    "compare": Command(
        "rank growth models by how well they predict what they were not fitted to",
        _COMPARE,
        CompareSettings,
        ("score", "outline_error", *_LABELS, "resolution"),
        resumes=True,
    ),
    "grow": Command(
        "simulate a tumor from the parameters that couple, fit or forecast found",
        _GROW,
        GrowSettings,
        ("until", "days", "resolution"),
    ),
    "register": Command(
        "register two scans of a brain",
        _REGISTER,
        RegisterSettings,
        ("strip", "rigid", "contrasts", "resolution"),
        resumes=True,
    ),
    "mesh": Command(
        "make a tagged tetrahedral mesh of a patient's whole brain",
        _MESH,
        MeshSettings,
        ("size", *_LABELS),
    ),
    "warp": Command(
        "resample an image through the map of a run", _RUN | _WARP | _INVERSE, writes_file=True
    ),
    "transfer": Command(
        "move a mesh or points through the map of a run",
        _RUN | _TRANSFER | _INVERSE,
        writes_file=True,
    ),
    "margin": Command(
        "compute an invasion margin along the brain's fibres or tissues",
        _MARGIN,
        MarginSettings,
        ("margin_mm", "strip", *_LABELS, "tensor_format"),
    ),
}
