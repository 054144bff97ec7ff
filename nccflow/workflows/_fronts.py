"""A front end for each run of the pipeline, and the names of their results."""

from collections.abc import Mapping

from nipype import Function, Node, Workflow

from nccflow.core import InputError
from nccflow.steps import FRONT, Options, ports_of
from nccflow.workflows._denoise import init_front_wf
from nccflow.workflows._nodes import IN, OUT, Source, same

_SHARED = ("mask_file", "sigma", "n_coils", "noise_file")


def connect_fronts(
    workflow: Workflow, inputnode: Node, options: Options
) -> tuple[list[Workflow], dict[str, Source]]:
    """Add the front ends of `in_file` and of the runs to `join`.

    Also return the ports of the stem `out_prefix`, and for several runs of their `run_prefixes`.
    """
    fronts = [init_front_wf(options, "denoise_wf")]
    if not options["join"]:
        workflow.connect([(inputnode, fronts[0], same(ports_of(FRONT), target=IN))])
        return fronts, {"out_prefix": (fronts[0], OUT + "out_prefix")}

    ports = [port for port in ports_of(FRONT) if port != "out_prefix"]
    workflow.connect([(inputnode, fronts[0], same(ports, target=IN))])
    others = [dict(x) if isinstance(x, Mapping) else {"in_file": x} for x in options["join"]]
    # Runs that are to be corrected need not lie alike, so the mask is only that of the first.
    shared = _SHARED[1:] if options["correct"] else _SHARED
    for number, own in enumerate(others, start=2):
        leave_out = own.pop("leave_out", None)
        if "in_file" not in own or not own.keys() <= set(ports):
            raise InputError(f"A run to join needs in_file, and may have {', '.join(ports[1:])}.")
        fronts.append(init_front_wf({**options, "leave_out": leave_out}, f"denoise_wf_{number}"))
        fronts[-1].get_node("inputnode").inputs.trait_set(**own)
        inherited = [port for port in shared if port not in own]
        workflow.connect([(inputnode, fronts[-1], same(inherited, target=IN))])
    stems = [f"stem_{number}" for number in range(len(fronts))]
    naming = Function(function=_name_runs, output_names=["out_prefix", "run_prefixes", *stems])
    names = Node(naming, "names", run_without_submitting=True)
    names.inputs.others = [str(own["in_file"]) for own in others]
    workflow.connect([(inputnode, names, same(["in_file", "out_prefix"]))])
    for front, stem in zip(fronts, stems, strict=True):
        workflow.connect([(names, front, [(stem, IN + "out_prefix"), (stem, "prepare.run_name")])])
    return fronts, {port: (names, port) for port in ("out_prefix", "run_prefixes")}


def _name_runs(in_file: str, others: list, out_prefix: str = "") -> tuple:
    from nccflow.core import joined_stems  # Nipype runs this function from its source alone.

    joined, *own = joined_stems([in_file, *others], out_prefix)
    return joined, own, *own
