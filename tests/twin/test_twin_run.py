import gc

import numpy as np
import pytest
import torch
import xarray as xr
from twin_configs import call, linear, without_time

import torchrrkf as rk
from torchrrkf.config import build
from torchrrkf.twin import compiling, plan, run_twin, scores, summarize
from torchrrkf.twin.setup import Setup, resolve

SCALE = torch.tensor([2.0, 0.5], dtype=torch.float64)
SCORES = {"burn_in": 2, "scale": SCALE, "regions": {"second": [False, True]}}


def by_hand(config, filt, **options):
    inputs = build(config, "inputs").unsqueeze(-1)
    truth = rk.simulate(build(config, "truth.system"), 8, experiments=3, inputs=inputs)
    return truth.states, filt(truth.observations, inputs=inputs, **options)


@pytest.fixture(scope="module")
def result():
    return run_twin(linear(scores=SCORES, save_states=True))


def test_scores_equal_those_of_one_plain_call(result):
    filt = rk.filters.KF(build(linear(), "system"), inflation=1.2)
    truth, estimate = by_hand(linear(), filt)
    found, error = result.sel(filter="KF inflation=1.2"), estimate.mean - truth
    rmse = (error / SCALE).square().mean(-1).sqrt()
    expected = {
        "rmse": rmse,
        "spread": (estimate.variance / SCALE**2).mean(-1).sqrt(),
        "crps": (scores.crps_gaussian(estimate.mean, estimate.variance, truth) / SCALE).mean(-1),
        "region_rmse": error[..., 1:].abs() / 0.5,
        "mean_rmse": rmse[:, 2:].mean(1),
        "mse": rmse[:, 2:].square().mean(1),
        "state_rmse": error[:, 2:].square().mean((0, 1)).sqrt(),
        "residual": error[0, -1],
        "mean": estimate.mean,
        "std": estimate.variance.sqrt(),
        "truth": truth,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-9, err_msg=name)
    assert result["rmse"].dims == result["spread"].dims == ("filter", "experiment", "time")


def test_an_ensemble_is_scored_by_its_members(result):
    filt = rk.filters.EnKF(build(linear(), "system"), members=5, seed=3)
    truth, estimate = by_hand(linear(), filt, record=["members"])
    members, found = estimate.records["members"], result.sel(filter="EnKF members=5 seed=3")
    crps = (scores.crps_ensemble(members, truth) / SCALE).mean(-1)
    ranks = (members < truth.unsqueeze(-2)).sum(-2)[:, 2:].flatten()
    np.testing.assert_allclose(found["crps"], crps)
    np.testing.assert_allclose(found["rank_histogram"], ranks.bincount(minlength=6) / 36, atol=1e-7)


def test_the_gain_over_the_free_run_is_paired(result):
    rmse = result["region_rmse"].values[..., 2:, 0].mean(-1)
    row = summarize(result, "second").iloc[0]
    assert row["gain"] == pytest.approx((rmse[-1] - rmse[0]).mean())
    assert row["gain_error"] == pytest.approx((rmse[-1] - rmse[0]).std(ddof=1) / 3**0.5)


def test_a_batch_too_large_runs_in_chunks_with_the_same_result(result, monkeypatch):
    sizes = []
    forward = rk.filters.KF.forward

    def watched(self, observations, **options):
        sizes.append(len(observations))
        return forward(self, observations, **options)

    monkeypatch.setattr(rk.filters.KF, "forward", watched)
    monkeypatch.setattr(rk.filters.KF, "memory_estimate", lambda _, batch: batch * 10**8)
    monkeypatch.setattr(plan, "memory_for_a_run", lambda _: 10**9)
    chunked = run_twin(linear(scores=SCORES, save_states=True, window=3))
    assert max(sizes) == 2
    xr.testing.assert_allclose(without_time(chunked), without_time(result), rtol=1e-10)


def test_smoothing_and_retained_variance():
    filters = [
        {"class_path": "KF", "smooth": True},
        {"class_path": "RRSQRT", "init_args": {"rank": 1}},
    ]
    config = linear(filters=filters, truth__system={"observation_noise": 2.0})
    result, system = run_twin(config), build(config, "system")
    truth, smoothed = by_hand(config, rk.filters.KF(system).smooth)
    rmse = (smoothed.mean - truth).square().mean(-1).sqrt()
    np.testing.assert_allclose(result["rmse"].sel(filter="KF smoothed"), rmse)
    _, reduced = by_hand(config, rk.filters.RRSQRT(system, rank=1), record=["retained_variance"])
    np.testing.assert_allclose(result["retained_variance"][1], reduced.records["retained_variance"])
    assert summarize(result)["retained_variance"].iloc[1] < 1


def test_failures_are_counted_and_left_out_of_the_means():
    entry = {"class_path": "UKF", "system": {"dynamics": {"function": "twin_configs.overflowing"}}}
    result = run_twin(linear(filters=[entry], experiments=12, system__prior__args=[[0, 0], 4.0]))
    failed = result["failed_at"].values[0] == 5
    row = summarize(result).loc["UKF"]
    assert 0 < failed.sum() == row["failed"] < 12
    assert row["rmse"] == pytest.approx(result["rmse"].values[0, ~failed, 2:].mean())
    assert np.isfinite(result["state_rmse"]).all()


def test_the_tensors_in_memory_do_not_grow_with_the_run():
    held = {}

    def measure(fraction, _):
        if fraction in (0.2, 0.9) and fraction not in held:
            tensors = [each for each in gc.get_objects() if type(each) is torch.Tensor]
            held[fraction] = sum(tensor.numel() for tensor in tensors)

    gc.collect()
    run_twin(linear(steps=20, window=2, save_states=True), progress=measure)
    assert held[0.9] <= held[0.2]


def test_without_a_compiler_the_run_says_so_and_goes_on(result, monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setenv("PATH", "")
    with pytest.warns(UserWarning, match="no compiler") as caught:
        eager = run_twin(linear(scores=SCORES, save_states=True, compile=True))
    assert len(caught) == 1
    xr.testing.assert_equal(without_time(eager), without_time(result))


@pytest.mark.parametrize(("compiled_seconds", "kept"), [(0.5, True), (1.5, False), (None, False)])
def test_a_slow_filter_stays_compiled_only_if_it_gains(
    compiled_seconds, kept, monkeypatch, recwarn
):
    def seconds(setup, candidate, trial):
        if candidate.filter.compiled_cycle is None:
            return 0.01 if candidate.name.startswith("KF") else 1.0
        if compiled_seconds is None:
            raise compiling.ConfigError("the compiler failed")
        return compiled_seconds

    monkeypatch.setattr(compiling, "_seconds", seconds)
    monkeypatch.setattr(torch, "compile", lambda function, **_: function)
    monkeypatch.setattr(compiling, "has_compiler", lambda _: True)
    setup = Setup(resolve(linear(steps=1000)), torch.device("cpu"))
    assert compiling.choose_compiled(setup, 3, 1) == [1] * kept
    assert [bool(each.filter.compiled_cycle) for each in setup.candidates] == [False, kept, False]
    assert any("could not be" in str(each.message) for each in recwarn) == (not compiled_seconds)


def test_every_filter_runs_from_a_config_and_beats_the_free_run():
    whole = {"injection": call("StateSubset", [0, 1], 2)}
    basis, members = {"basis": [[1, 0], [0, 1]]}, {"members": 20}
    keywords = {name: {} for name in ("KF", "EKF", "UKF", "DirectSubstitution")}
    keywords |= {name: {"rank": 2} for name in ("SVDRRUKF", "CDRRUKF", "RRSQRT", "RRTSQRT")}
    keywords |= {"SSQRTKF": {"rank": 2}, "BalancedKF": {"rank": 2}, "SubspaceKF": basis}
    keywords |= {"SLKF": whole, "SqrtSLKF": whole | {"rank": 2}, "EnSLKF": whole | members}
    keywords |= {"EnKF": members, "ETKF": members, "SubspaceEnKF": basis | members}
    keywords |= dict.fromkeys(["DEnKF", "EnKFN", "EAKF"], members)
    keywords["LETKF"] = members | {"localization": call("GaspariCohn", 2.0)}
    entries = {name: {"class_path": name, "init_args": own} for name, own in keywords.items()}
    entries["SSQRTKF"]["system"] = {"process_noise": None}
    entries["LETKF"]["init_args"]["coordinates"] = call("Coordinates", [0, 1])
    stable = call("Linear", [[0.95, 0.5], [0.0, 0.9]], [[0.0], [1.0]])
    table = summarize(run_twin(linear(filters=list(entries.values()), system__dynamics=stable)))
    assert [label.split()[0] for label in table.index] == [*entries, "free"]
    assert (table["gain"].drop("free") > 0).all() and not table["failed"].any()


def test_an_unstable_truth_leaves_the_folder_free_for_the_corrected_config(tmp_path):
    with pytest.raises(ValueError, match="not finite at step 3"):
        run_twin("lorenz96", tmp_path / "out", overrides={"system.dynamics.time_step": 5})
    assert not (tmp_path / "out").exists()


def test_a_folder_inside_a_file_is_refused(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(NotADirectoryError, match="notes is a file"):
        run_twin("lorenz96", tmp_path / "notes" / "out")


def test_scores_are_the_same_anywhere_on_the_circle():
    def run(centre):
        changes = {
            "system__dynamics": call("Linear", [[1.0, 0.5], [0.0, 0.9]], [[0.0], [0.1]]),
            "system__prior": call("Gaussian", [centre, 0.0], 1.0),
            "system__angles": call("Angles", [0], [0], 360),
        }
        return run_twin(linear(**changes))

    seam, middle = run(180.0), run(0.0)
    for name in ("rmse", "crps", "state_rmse", "residual", "rank_histogram"):
        np.testing.assert_allclose(seam[name], middle[name], atol=1e-6, err_msg=name)
