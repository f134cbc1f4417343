import shutil

import gpytorch.kernels as gp
import numpy as np
import pytest
import torch
from torch.export.passes import move_to_device_pass

import torchnc
from tests.samples import DOSES, ROLES, assert_same_curve, table
from torchnc import simulate
from torchnc.core.columns import POSITION, WEIGHT

DATA = table()
TENSORS = {
    key: torch.tensor(DATA[columns].to_numpy())
    for key, columns in {"y": "y", "d": "d", "z": "z", "w": ["w"], "x": ["x", "v"]}.items()
}
needs_compiler = pytest.mark.skipif(
    not (shutil.which("g++") or shutil.which("clang++")), reason="no C++ compiler"
)
# Importing the compiler uses parts of torch that torch itself has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:torch", "ignore::FutureWarning:copyreg")


def inputs(n):
    return {key: TENSORS[key][:n].clone() for key in "dxw"}


@pytest.fixture(autouse=True)
def fresh_compiler():
    yield
    torch.compiler.reset()


@pytest.mark.parametrize(
    "options",
    [{}, {"model": "paper"}, {"model": "linear"}, {"method": "adjusted"}, {"missing_covariates": "keep"}],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
def test_the_bridges_mean_is_the_curve(options, device):
    data = DATA.assign(c=(np.arange(240) % 3) * 5 + 1, one=1.0)
    if "missing_covariates" in options:
        data = data.assign(x=data.x.mask(data.index < 9), c=data.c.mask(data.index > 230))
    study = torchnc.fit(
        data, **ROLES | {"covariates": ["one", "x", "c"]}, categorical="c", device=device, **options
    )
    values = study.bridge(**study.bridge.encode(data.assign(d=0.4)))
    assert values.shape == (240,)
    assert float(values.mean()) == pytest.approx(study.dose_response([0.4]).estimate[0], abs=1e-9)


def test_gradients_state_and_types():
    bridge, (d, x, w) = torchnc.fit_bridge(**TENSORS), inputs(4).values()
    expected = bridge(d=d, x=x, w=w)
    assert torch.autograd.gradcheck(bridge, tuple(t.requires_grad_() for t in (d, x, w)), atol=1e-4)
    other = torchnc.fit_bridge(**TENSORS | {"y": -TENSORS["y"]})
    other.load_state_dict(bridge.state_dict())
    assert torch.equal(other(d=d, x=x, w=w), expected)
    single = bridge.to(torch.float32)(d=d.float(), x=x.float(), w=w.float())
    assert single.dtype == torch.float32
    assert torch.allclose(single.double(), expected, atol=1e-5)
    assert all(tensor.is_meta for tensor in bridge.to("meta").state_dict().values())


@pytest.mark.parametrize("model", ["flexible", "paper", "linear"])
@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
def test_a_state_dict_loads_into_a_bridge_of_other_rows(model):
    one, other = (
        torchnc.fit(
            rows, **ROLES, model=model, solver="auto" if len(rows) < 1000 else torchnc.Nystrom(40)
        ).bridge
        for rows in (DATA, table(1100, seed=1).round(1))
    )
    other.load_state_dict(one.state_dict())
    assert torch.allclose(other(**one.encode(DATA)), one(**one.encode(DATA)), rtol=0, atol=1e-9)
    relabelled = torchnc.fit(DATA.replace({"group": {"a": "c"}}), **ROLES, model=model).bridge
    with pytest.raises(torchnc.DataError, match="other columns, levels or settings"):
        relabelled.load_state_dict(one.state_dict())


@pytest.mark.filterwarnings("ignore:torch.searchsorted")  # Its rule for vmap makes a copy, and says so once.
def test_vmap_takes_categorical_columns_and_gives_nan_for_an_unknown_level():
    data = DATA.assign(site=np.arange(240) % 20)
    bridge = torchnc.fit(data, **ROLES | {"covariates": ["x", "site"]}, categorical="site").bridge
    d, x, w = bridge.encode(data[:12]).values()
    expected = bridge(d, x, w)
    x[0, 1], expected[0] = 77, torch.nan
    found = torch.vmap(bridge)(*(part.view(4, 3, -1) for part in (d, x, w)))
    assert torch.allclose(found.flatten(), expected, equal_nan=True)
    slopes = torch.vmap(torch.func.grad(lambda dose: bridge(dose[None], x[1:2], w[1:2])[0]))(d[:, 0])
    bridge(d.requires_grad_(), x[1].expand(12, -1), w[1].expand(12, -1)).sum().backward()
    assert torch.allclose(slopes, d.grad[:, 0])


def test_many_rows_are_taken_in_blocks():
    bridge, lengths = torchnc.fit_bridge(**TENSORS, solver="cholesky"), []
    bridge.function.register_forward_pre_hook(lambda _, given: lengths.append(len(given[0])))
    values = bridge(**{key: part.repeat(125, *[1] * (part.ndim - 1)) for key, part in inputs(240).items()})
    assert (sum(lengths), max(lengths) <= 2**20 // 240) == (30_000, True)
    assert torch.allclose(values[-240:], bridge(**inputs(240)))


def test_an_export_moves_between_devices():
    exported = torch.export.export(torchnc.fit_bridge(**TENSORS, model="linear"), (), inputs(9))
    moved = move_to_device_pass(exported, "meta").module()
    assert moved(**{key: part.to("meta") for key, part in inputs(9).items()}).is_meta


@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
def test_bad_tensors_are_refused():
    with pytest.raises(torchnc.DataError, match="z has shape"):
        torchnc.fit_bridge(**TENSORS | {"z": TENSORS["z"][:5]})
    with pytest.raises(torchnc.DataError, match=r"\['x0', 'x1'\]"):
        torchnc.fit_bridge(**TENSORS, model="linear")(**inputs(3) | {"x": TENSORS["w"][:3]})
    study = torchnc.fit(DATA, **ROLES, model="linear")
    with pytest.raises(torchnc.DataError, match="'group' has a level"):
        study.bridge(**inputs(3) | {"x": torch.full((3, 3), 7.0)})


@needs_compiler
def test_one_compiled_graph_serves_every_batch_size():
    sample = simulate.registry(1200)
    roles = sample.roles | {"covariates": ["age", "father_race", "county"], "nc_outcome": ["birth_order"]}
    bridge = torchnc.fit(sample.data, **roles, solver=torchnc.Nystrom(64)).bridge
    compiled = torch.compile(bridge, fullgraph=True, dynamic=True)
    with torch._dynamo.config.patch(error_on_recompile=True):
        for n in (101, 2, 16, 64, 1000):
            batch = bridge.encode(sample.data[:n])
            assert torch.allclose(compiled(**batch), bridge(**batch), rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": torchnc.RandomFeatures(32)},
        {"solver": "cg", "model": "paper"},
        {"kernels": {"covariates": gp.MaternKernel(), "nc_outcome": gp.LinearKernel()}},
    ],
    ids=["dense", "random features", "cg", "matern and linear"],
)
def test_export_and_capture_with_a_dynamic_number_of_rows(options):
    bridge, rows = torchnc.fit_bridge(**TENSORS, **options), torch.export.Dim("rows")
    exported = torch.export.export(
        bridge, (), inputs(9), dynamic_shapes={key: {0: rows} for key in "dxw"}
    ).module()
    captured = torch.compile(bridge, fullgraph=True, backend="eager")
    for module in (exported, captured):
        assert torch.allclose(module(**inputs(77)), bridge(**inputs(77)), rtol=0, atol=1e-9)


def test_another_kernel_says_that_it_cannot_be_exported():
    bridge = torchnc.fit_bridge(**TENSORS, kernels={"covariates": gp.RQKernel()})
    with pytest.raises(torchnc.DataError, match="Only Gaussian, Matérn and linear"):
        torch.export.export(bridge, (), inputs(9))


@needs_compiler
def test_a_compiled_fit_gives_the_same_curve():
    plain, compiled = (
        torchnc.fit(DATA, **ROLES, solver=torchnc.Nystrom(32), compile=flag) for flag in (False, True)
    )
    assert_same_curve(plain.dose_response(DOSES), compiled.dose_response(DOSES), 1e-8)


def test_without_a_compiler_the_fit_warns_and_goes_on():
    options = {**ROLES, "solver": torchnc.Nystrom(32), "method": "adjusted", "device": "cpu"}
    missing = torch._inductor.config.patch({"cpp.cxx": (None, "no-such-compiler"), "fx_graph_cache": False})
    with missing, pytest.warns(torchnc.TorchncWarning, match=r"C\+\+ compiler"):
        study = torchnc.fit(DATA, **options, compile=True)
    assert_same_curve(study.dose_response(DOSES), torchnc.fit(DATA, **options).dose_response(DOSES), 1e-12)


@pytest.mark.parametrize("solver", ["cholesky", torchnc.Nystrom(40), torchnc.CG(40)], ids=str)
@pytest.mark.parametrize("method", ["negative_control", "adjusted"])
def test_a_bridge_holds_no_outcome_weight_position_or_unread_column(solver, method):
    data = table(100).assign(s=np.linspace(1.001, 2, 100))
    study = torchnc.fit(data, **ROLES, solver=solver, method=method, sampling_weights="s", device="cpu")
    values, layout, before = study.table.values, study.table.layout, study.dose_response([0.5])
    private = [WEIGHT, layout.outcome.index] + [layout.nc_treatment[0].index] * (method != "adjusted")
    secrets = torch.cat([values[:, private].flatten(), values[20:, POSITION]])
    for tensor in study.bridge.state_dict().values():
        if tensor.dtype == torch.float64:
            # The whole storage, in case the tensor is a view of more.
            assert not torch.isin(tensor.new_empty(0).set_(tensor.untyped_storage()), secrets).any()
    weighted = np.average(study.bridge(**study.bridge.encode(data.assign(d=0.5))), weights=data.s)
    assert weighted == pytest.approx(before.estimate[0], abs=1e-8)
    assert study.dose_response([0.5]).to_frame().equals(before.to_frame())


@pytest.mark.parametrize("rows", [100, 1500])
@pytest.mark.parametrize("method", ["negative_control", "adjusted"])
def test_the_default_bridge_holds_no_persons_row(rows, method):
    study = torchnc.fit(table(rows), **ROLES, method=method, device="cpu")
    layout = study.table.layout
    numbers = [c.index for c in (layout.treatment, *layout.covariates) if not c.discrete]
    people = study.table.values[:, numbers]
    landmarks = [
        t for name, t in study.bridge.state_dict().items() if name.endswith("centres") and t.ndim == 2
    ]
    assert landmarks
    for tensor in landmarks:
        assert not (tensor[:, None, numbers] == people).any()
