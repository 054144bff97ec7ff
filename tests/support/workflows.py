"""Running a builder's workflow inside that of a lab."""

from nipype import Function, Merge, Node, Workflow

from nccflow.workflows import run_workflow


def nest(inner, folder, ports, **inputs):
    """Put `inner` in a lab's workflow, whose last node lists the values of `ports`."""
    inner.get_node("inputnode").inputs.trait_set(**inputs)
    outer = Workflow("lab", base_dir=str(folder))
    outer.config["execution"].update(poll_sleep_duration=0.05, crashdump_dir=str(folder))
    last = Node(Merge(len(ports), no_flatten=True), "last")
    for number, port in enumerate(ports, start=1):
        outer.connect(inner, f"outputnode.{port}", last, f"in{number}")
    return outer


def values(graph):
    return next(node for node in graph if node.name == "last").result.outputs.out


def run(inner, folder, ports, **inputs):
    return values(run_workflow(nest(inner, folder, ports, **inputs)))


def swap_x_and_y(in_file, in_bvec):
    """Stand in for eddy: give back a bare image, and directions turned by a known rotation."""
    import os

    import nibabel as nib
    import numpy as np

    image = nib.load(in_file)
    nib.Nifti1Image(image.get_fdata() - 1e-3, image.affine).to_filename("eddy.nii.gz")
    np.savetxt("rotated_bvecs", np.loadtxt(in_bvec)[[1, 0, 2]])
    return os.path.abspath("eddy.nii.gz"), os.path.abspath("rotated_bvecs")  # noqa: PTH100


def swapping_node():
    return Node(Function(function=swap_x_and_y, output_names=["out_file", "out_bvec"]), "eddy")
