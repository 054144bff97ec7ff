"""A command and its builder refuse the same inputs, and warn of the same unused options."""

import json
import re
import warnings

import numpy as np
import pytest
from nipype.pipeline.plugins.base import DistributedPluginBase

from nccflow import DataWarning, InputError
from nccflow.core import beside
from nccflow.steps import SENSE_STEPS, SERIES_STEPS, as_list, options_of, ports_of
from nccflow.workflows import init_dwi_wf, init_kspace_dwi_wf, run_workflow
from tests.support.commands import refuse, succeed
from tests.support.study import load, save, sidecar, write_study

OPTIONS = options_of([*SENSE_STEPS, *SERIES_STEPS])
SWITCHES = {"denoise": "--no-denoise", "likelihood": "--already-denoised", "csd": "--csd"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Small series that differ from `ap.nii.gz` in one way each."""
    folder = tmp_path_factory.mktemp("inputs")

    def series(name, directions=12, **entries):
        study = write_study(folder, name, shape=(12, 12, 6), shells=((1000, directions),))
        beside(study.dwi, ".json").write_text(
            json.dumps({"PhaseEncodingDirection": "j-"} | entries)
        )
        return study

    series("ap"), series("again"), series("few", directions=5)
    series("pa", PhaseEncodingDirection="j"), series("across", PhaseEncodingDirection="i")
    series("axis", PhaseEncodingDirection=None, PhaseEncodingAxis="j")
    series("instant", TotalReadoutTime=0), series("scheme", pe_scheme=[[0, 1, 0], [0, -1, 0]])
    series("denoised", NoiseFloor="removed"), series("corrected", Correction={})
    bare, short, waves = series("bare"), series("short"), series("complex")
    bare.bval.unlink(), bare.bvec.unlink()
    save(short.dwi, load(short.dwi)[..., 1:])
    save(waves.dwi, load(waves.dwi).astype("c8"))
    save(folder / "small.nii.gz", np.ones((5, 5, 5), "u1"))
    save(folder / "fractions.nii.gz", np.full((5, 5, 5), 0.5))
    save(folder / "far.nii.gz", np.ones((5, 5, 5), "u1"), np.eye(4) + 500 * np.eye(4, k=3))
    for name, entries in {"hz": {"Units": "Hz"}, "phasediff": {"EchoTime1": 0.005}}.items():
        path = save(folder / f"{name}.nii.gz", np.ones((5, 5, 5), "f4"))
        beside(path, ".json").write_text(json.dumps(entries))
    (folder / "text.nii.gz").write_text("text")
    (folder / "fibre.txt").write_text("1000 -400 100\n")
    (folder / "words.txt").write_text("no numbers\n")
    np.save(folder / "k.npy", np.ones((8, 8), "c8"))
    return folder


def command_for(options):
    return ["recon", "--tensor"] if options["in_file"].endswith(".npy") else ["run"]


def flags_for(options):
    """Return the words of a command that stand for the arguments and ports of a builder."""
    words = [*as_list(options.get("join")), "--join"] if "join" in options else []
    for name, value in options.items():
        if name in SWITCHES:
            words.append(SWITCHES[name])
        elif name not in ("in_file", "join"):
            text = [] if isinstance(value, bool) else [",".join(map(str, as_list(value)))]
            words += [OPTIONS[name].spelling, *text]
    return [options["in_file"], *words]


def run_builder(options, work):
    is_kspace = options["in_file"].endswith(".npy")
    ports = ports_of(SERIES_STEPS)
    builder = init_kspace_dwi_wf if is_kspace else init_dwi_wf
    workflow = builder(**{name: x for name, x in options.items() if name not in ports})
    workflow.base_dir = str(work)
    for name in options.keys() & ports:
        setattr(workflow.inputs.inputnode, name, str(work.parent / "in" / options[name]))
    return run_workflow(workflow)


@pytest.fixture
def here(folder, tmp_path, monkeypatch):
    (tmp_path / "in").symlink_to(folder)
    monkeypatch.chdir(tmp_path / "in")
    return tmp_path


REFUSALS = {
    "differ in phase encoding": {"join": "pa.nii.gz"},
    "given twice": {"join": "ap.nii.gz"},
    "Only some of .* are raw": {"join": "denoised.nii.gz"},
    "Each run has its own noise": {"join": "again.nii.gz", "denoise": False},
    "Only the correction uses phase_encoding": {"phase_encoding": "j"},
    "Only the correction uses readout_time": {"readout_time": 0.05},
    "Only the correction uses unring": {"unring": True},
    "in the same direction as": {"correct": True, "reverse_file": "again.nii.gz"},
    "phase-encoded across": {"correct": True, "reverse_file": "across.nii.gz"},
    "Only the correction uses fieldmap_file": {"fieldmap_file": "hz.nii.gz"},
    "has no EchoTime2": {"correct": True, "fieldmap_file": "phasediff.nii.gz"},
    "no known Units": {"correct": True, "fieldmap_file": "small.nii.gz"},
    "not one real 3-D image": {"correct": True, "fieldmap_file": "pa.nii.gz"},
    "magnitude alone": {"correct": True, "fieldmap_magnitude_file": "small.nii.gz"},
    "needs the TotalReadoutTime of ap": {"correct": True, "fieldmap_file": "hz.nii.gz"},
    "needs the PhaseEncodingDirection": {
        **{"in_file": "axis.nii.gz", "correct": True, "fieldmap_file": "hz.nii.gz"}
    },
    "phasediff.nii.gz has no": {
        **{"in_file": "k.npy", "method": "sense", "correct": True},
        "fieldmap_file": "phasediff.nii.gz",
    },
    "readout time of 0": {"in_file": "instant.nii.gz", "correct": True},
    "pe_scheme of scheme.nii.gz": {"in_file": "scheme.nii.gz", "correct": True},
    "changes every few volumes": {"correct": True, "phase_encoding": ["j", "j-"] * 7},
    "bare.nii.gz has no gradient table": {"join": "bare.nii.gz"},
    "2 directions .* for 1 series": {"correct": True, "phase_encoding": ["j", "j-"]},
    "already corrected": {"in_file": "corrected.nii.gz", "correct": True},
    "does not hold after resampling": {"correct": True, "denoise": False, "fit_method": "ML"},
    "remove the noise floor twice": {"fit_method": "PML"},
    "no gradient table": {"in_file": "bare.nii.gz"},
    "14 entries but the image has 13": {"in_file": "short.nii.gz"},
    "complex and the fits are not": {"in_file": "complex.nii.gz", "denoise": False},
    "6 distinct directions": {"in_file": "few.nii.gz", "max_b": 1500},
    "no shell at b=700": {"shells": 700},
    "no volume 14 to leave out": {"leave_out": np.array([14])},
    "small.nii.gz": {"mask_file": "small.nii.gz"},
    "not a NIfTI image": {"noise_file": "text.nii.gz"},
    "serve only the deconvolution": {"multi_tissue": True},
    "words.txt": {"csd": True, "response_files": "words.txt"},
    "regions uses anat_file": {"anat_file": "small.nii.gz"},
    "regions uses names_file": {"names_file": "words.txt"},
    "holds fractions": {"labels_file": "fractions.nii.gz"},
    "columns index and name": {"labels_file": "small.nii.gz", "names_file": "words.txt"},
    "lie outside .*ap.nii.gz": {"labels_file": "far.nii.gz"},
    "lie outside .*far.nii.gz": {"labels_file": "small.nii.gz", "anat_file": "far.nii.gz"},
    "has several volumes": {"labels_file": "small.nii.gz", "anat_file": "pa.nii.gz"},
    "is for raw magnitudes": {"in_file": "k.npy", "fit_method": "ML"},
    "correct .* acts between SENSE": {"in_file": "k.npy", "correct": True},
    "leave_out .* acts between SENSE": {"in_file": "k.npy", "leave_out": np.array([0])},
    "reconstruct it first": {
        **{"in_file": "k.npy", "method": "sense", "correct": True, "reverse_file": "k.npy"}
    },
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_command_and_builder_refuse_alike_before_any_work(here, cause):
    options = {"in_file": "ap.nii.gz", **REFUSALS[cause]}
    refuse(cause, *command_for(options), *flags_for(options), here / "out")
    with pytest.raises(InputError, match=cause):
        run_builder(options, here / "work")
    assert not (here / "out").exists() and not list(here.glob("work/**/*.nii*"))


@pytest.mark.parametrize(
    ("port", "cause", "options"),
    [
        ("reverse_file", "Only the correction uses", {"in_file": "ap.nii.gz"}),
        ("reverse_file", "acts between SENSE", {"in_file": "k.npy"}),
        ("phase_file", "Only the denoiser uses", {"in_file": "ap.nii.gz", "denoise": False}),
    ],
)
def test_a_port_that_a_released_builder_ignored_is_warned_of(here, port, cause, options):
    options = {**options, port: "pa.nii.gz"}
    refuse(cause, *command_for(options), *flags_for(options), here / "out")
    with pytest.raises(Exception, match=rf"DataWarning: {port} .* has no effect"):
        run_builder(options, here / "work")  # The tests turn warnings into errors.


def test_a_refusal_ends_a_run_on_a_cluster(here):
    """Nipype's cluster plugins overlook the failure of a node that they do not submit."""

    class InProcess(DistributedPluginBase):
        def _submit_job(self, node, updatehash=False):
            try:
                self.outcome = {"result": node.run(), "traceback": None}
            except Exception as error:
                self.outcome = {"result": None, "traceback": [str(error)]}
            return 1

        def _get_result(self, taskid):
            return self.outcome

        def _clear_task(self, taskid):
            pass

    workflow = init_dwi_wf()
    workflow.config["execution"].update(poll_sleep_duration=0, crashdump_dir=str(here))
    workflow.base_dir, workflow.inputs.inputnode.in_file = here, here / "in/short.nii.gz"
    with pytest.raises(RuntimeError, match="14 entries"):
        workflow.run(InProcess())


@pytest.mark.parametrize(
    ("unused", "options"),
    [
        (["prior", "weight"], {"denoise": False, "prior": "tv", "weight": 2}),
        (["sigma"], {"likelihood": False, "denoise": False, "sigma": "mask.nii.gz"}),
        (["patch_size"], {"prior": "tv", "patch_size": 3}),
        (["fa_threshold"], {"csd": True, "response_files": "fibre.txt", "fa_threshold": 0.5}),
    ],
)
@pytest.mark.slow
def test_an_option_without_effect_is_named_by_both(here, unused, options):
    options, pattern = {"in_file": "ap.nii.gz", **options}, r"(\w+) \(--[\w-]+\) has no effect"
    assert re.findall(pattern, succeed("run", *flags_for(options), here / "out").stderr) == unused
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        nodes = {node.name: node for node in run_builder(options, here / "work")}
    assert set(re.findall(pattern, " ".join(str(x.message) for x in caught))) == set(unused)
    recorded = sidecar(nodes["tensor"].result.outputs.fa_file)["Warnings"]
    assert re.findall(pattern, " ".join(recorded)) == unused
