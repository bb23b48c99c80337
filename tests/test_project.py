"""The project's own rules: layers, the public surface, and docs and examples that run."""

import ast
import re
import runpy
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import torch_robust as tr

ROOT = Path(__file__).resolve().parent.parent
LAYERS = {
    "_core": 0, "_ops": 1, "_input": 2, "_solvers": 3, "functional": 4, "_judges": 5,
    "_results": 6, "_fit": 7, "_series": 7, "_training": 8, "nn": 9, "optim": 9,
    "review": 9, "lightning": 10, "metrics": 10, "plot": 10, "transformers": 10,
    "_tables": 8, "sklearn": 10,
}  # fmt: skip


def imports_of(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)


def test_imports_run_downwards():
    paths = [
        path
        for path in (ROOT / "torch_robust").rglob("*.py")
        if path != ROOT / "torch_robust/__init__.py"
    ]
    assert len(paths) > 30
    for path in paths:
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for name in imports_of(path):
            top, *rest = name.split(".")
            if top == "torch_robust":
                assert rest[0] == own or LAYERS[rest[0]] < LAYERS[own], f"{path} imports {name}"
            assert LAYERS[own] == 10 or top not in (
                "lightning",
                "torchmetrics",
                "matplotlib",
                "transformers",
            ), path
            assert own in ("_input", "_training", "_tables", "plot", "sklearn") or top != "numpy", (
                path
            )


def test_a_first_fit_loads_no_extra():
    extras = "lightning pytorch_lightning torchmetrics matplotlib pandas sklearn sympy transformers"
    extras += " formulaic narwhals"
    program = f"""
import sys, torch, torch_robust
x = torch.randn(2, 100, 3)
torch_robust.fit(x, x.sum(-1) + torch.randn(100))
assert not set({extras!r}.split()) & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(
    "module",
    [
        tr,
        tr.functional,
        tr.nn,
        tr.optim,
        tr.review,
        tr.lightning,
        tr.metrics,
        tr.plot,
        tr.sklearn,
        tr.transformers,
    ],
)
def test_the_manual_names_everything_public(module):
    manual = (ROOT / "docs" / "interface.md").read_text()
    assert [name for name in module.__all__ if not re.search(rf"\b{name}\b", manual)] == []


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/choosing.md",
        "docs/interface.md",
        "docs/scale.md",
        "docs/sparse.md",
        "docs/review.md",
        "docs/tables.md",
        "docs/training.md",
    ],
)
def test_the_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks, names = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S), {}
    assert blocks
    for block in blocks:
        exec(block, names)


def test_links_in_the_docs_resolve():
    for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md")):
        prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.S)
        for target in re.findall(r"\]\(([^)#:]+)[)#]", prose):
            assert (page.parent / target).exists(), f"{page} links to {target}"


@pytest.mark.parametrize(
    "name",
    [
        "regression_probe",
        "classification_probe",
        "lightning_classifier",
        "plain_loop",
        "lightning_optimizers",
        "time_series",
        "differentiable_fit",
        "store_effects",
    ],
)
def test_each_example_beats_the_plain_method(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    if name.endswith("probe"):
        assert result["untouched"].found == "nothing"
        assert result["robust_on_clean"] == pytest.approx(result["plain_on_clean"], rel=1e-4)
    if name.endswith(("classification_probe", "classifier")):
        assert 1 - result["robust"] < 0.7 * (1 - result["plain"])
    else:
        assert result["robust"] < 0.3 * result["plain"]
