"""Write the ONNX files beside this one from deepbet's own, which need PyTorch.

pip install deepbet==1.0.2 onnx && python fem_sibia/imaging/deepbet/convert.py
"""

from io import BytesIO
from pathlib import Path
from typing import Any


def convert(source: Path, target: Path, side: int) -> None:
    """The weights are stored in half precision, and cast back as the file is loaded."""
    import onnx
    import torch

    stream, example = BytesIO(), torch.zeros(1, 1, side, side, side)
    options: dict[str, Any] = {"input_names": ["scan"], "opset_version": 17, "dynamo": False}
    torch.onnx.export(torch.jit.load(source).eval(), (example,), stream, **options)
    model = onnx.load_from_string(stream.getvalue())
    for weights in model.graph.initializer:
        name, halved = weights.name, onnx.numpy_helper.to_array(weights).astype("f2")
        weights.CopyFrom(onnx.numpy_helper.from_array(halved, f"{name}.half"))
        cast = onnx.helper.make_node("Cast", [weights.name], [name], to=onnx.TensorProto.FLOAT)
        model.graph.node.insert(0, cast)
    onnx.checker.check_model(model)
    onnx.save(model, target)


if __name__ == "__main__":
    from deepbet.utils import DATA_PATH

    for theirs, ours, voxels in ("bbox_model", "locate", 128), ("model", "outline", 256):
        target = Path(__file__).with_name(f"{ours}.onnx")
        convert(Path(DATA_PATH, "models", f"{theirs}.pt"), target, voxels)
