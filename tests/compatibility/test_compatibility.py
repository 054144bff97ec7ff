"""Programs written against a release, and the files that it stored, keep working."""

import importlib
import json
import pickle
import shutil

import numpy as np
import pytest

import nccflow
from nccflow.io import read_response, read_sidecar
from nccflow.models import TensorFlag
from tests.compatibility.record import FOLDER, RECON_FLAGS, surface
from tests.support.commands import refuse, succeed, tensor_map
from tests.support.dataset import LINEAR, bids, results, table
from tests.support.study import SIGMA, load


@pytest.fixture(params=sorted(x.stem.removeprefix("stored-") for x in FOLDER.glob("stored-*.zip")))
def release(request):
    return request.param


@pytest.fixture
def stored(release, tmp_path):
    shutil.unpack_archive(FOLDER / f"stored-{release}.zip", tmp_path)
    return tmp_path


def test_the_surface_has_lost_nothing_and_asks_for_nothing_new(release):
    then, now = set((FOLDER / f"surface-{release}.txt").read_text("utf-8").splitlines()), surface()
    assert len(then) > 1000
    assert sorted(then - now) == []
    known = {line.partition(" takes ")[0] for line in then}
    assert [x for x in now - then if " needs " in x and x.partition(" needs ")[0] in known] == []


def test_a_finished_study_is_listed_as_done_with_its_measures(stored):
    bids(stored / "raw", stored / "out", "group")
    row = table(stored / "out")["sub-01"]
    measures = json.loads((stored / "out/logs/sub-01.json").read_text())["Quality"]
    assert row["status"] == "done" and len(measures) >= 12
    assert {name: float(row[name]) for name in measures} == pytest.approx(measures, rel=1e-3)


def test_a_finished_study_is_up_to_date_but_for_the_version(stored, release, monkeypatch):
    before, arguments = results(stored / "out"), (stored / "raw", stored / "out", *LINEAR, "--csd")
    monkeypatch.setattr(nccflow, "__version__", release)
    assert "1 unchanged" in bids(*arguments).stdout
    assert "(max_b)" in bids(*arguments, "--max-b", 2000, status=1).stderr
    assert results(stored / "out") == before
    monkeypatch.setattr(nccflow, "__version__", "99")
    assert "1 done" in bids(*arguments).stdout


def test_a_reconstruction_may_be_repeated_but_not_replaced(stored):
    command = ("recon", stored / "k.npy", stored / "recon")
    refuse(r"\(smooth_phase\)", *command, *RECON_FLAGS[:-1])
    succeed(*command, *RECON_FLAGS)


def test_a_denoised_series_keeps_its_mark_its_noise_and_its_maps(stored, release):
    folder, again = stored / "out/sub-01/dwi", stored / "again"
    assert all(read_sidecar(path)["Description"] for path in folder.glob("*.nii.gz"))
    denoised, mask = (folder / f"sub-01_desc-{x}.nii.gz" for x in ("denoised_dwi", "brain_mask"))
    refuse("already denoised", "denoise", denoised, again)
    succeed("tensor", denoised, again, "--mask", mask, "--fit-method", "CNLS")
    # The standard errors of the first two releases rest on the median of sigma, not on its map.
    sigma = load(folder / "sub-01_model-noise_param-sigma_dwimap.nii.gz")
    ratio = sigma / read_sidecar(denoised)["MedianSigma"] if release in ("0.1.0", "0.2.0") else 1
    for name, factor in (("fa", 1), ("fastd", ratio)):
        ours, theirs = load(tensor_map(again, name)), load(tensor_map(folder, name))
        np.testing.assert_allclose(ours, factor * theirs, atol=1e-3)
    (response,) = folder.glob("*_response.txt")
    np.testing.assert_allclose(
        read_response(response).wm[-1], np.atleast_2d(np.loadtxt(response))[-1]
    )


def test_pickles_load_and_their_models_still_fit(stored):
    found = pickle.loads((stored / "objects.pickle").read_bytes())
    tensor, sh, voxels = found["tensor"], found["sh"], found["voxels"]
    np.testing.assert_allclose(tensor.model.fit(voxels).fa, tensor.fa, atol=1e-3)
    np.testing.assert_allclose(sh.model.fit(voxels).gfa, sh.gfa, atol=1e-3)
    assert (found["noise"].sigma, found["noise"].n_coils) == (SIGMA, 2)
    assert found["flag"] is TensorFlag.CLIPPED
    assert found["response"].wm[-1, 0] > 0
    np.testing.assert_allclose(found["kspace"].data.squeeze(), np.load(stored / "k.npy"), atol=1e-5)


# What the results in the working folders of the releases name, and what their packages offered.
FORMER_NAMES = {
    "interfaces._base": "SeriesOutputSpec",
    "interfaces._corrected": "JoinRuns ReceiveCorrected _JoinOutputSpec",
    "interfaces._correction": "ApplyAlignment CorrectSeries _CorrectSeriesOutputSpec",
    "interfaces._csd": "EstimateResponse FitCSD _EstimateResponseOutputSpec _FitCSDOutputSpec",
    "interfaces._mask": "BrainMask CorrectedMask _BrainMaskOutputSpec",
    "interfaces._motion": "DenoiseAligned EstimateField EstimateMotion NoiseAligned "
    "_DenoiseAlignedOutputSpec _EstimateFieldOutputSpec _EstimateMotionOutputSpec",
    "interfaces._noise": "EstimateNoise NCCDenoise _EstimateNoiseOutputSpec _NCCDenoiseOutputSpec",
    "interfaces._prepare": "PrepareSeries ReceiveCorrected _PrepareOutputSpec",
    "interfaces._publish": "Publish _PublishOutputSpec",
    "interfaces._recon": "NLTVBregmanRecon SenseRecon _ReconOutputSpec _SenseOutputSpec",
    "interfaces._report": "ReconReport SeriesReport _ReportOutputSpec",
    "interfaces._sh": "FitSH _FitSHOutputSpec",
    "interfaces._tensor": "FitTensor _FitTensorOutputSpec",
    "io": "BIDSSeries Logbook find_series",
    "patches": "Patches Spectrum",
    "rawdata": "KSpace open_kspace read_kspace",
    "workflows": "Study init_kspace_file_wf init_series_wf run_study run_workflow",
}


@pytest.mark.parametrize("path", FORMER_NAMES)
def test_former_import_paths_lead_to_the_present_code(path):
    module = importlib.import_module(f"nccflow.{path}")
    for name in FORMER_NAMES[path].split():
        assert pickle.loads(pickle.dumps(item := getattr(module, name))) is item
    assert not hasattr(module, "never_there")
