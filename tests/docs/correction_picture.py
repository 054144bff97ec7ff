"""Draw the picture of docs/correction.md: `python -m tests.docs.correction_picture`."""

import numpy as np

import nccflow
from tests.docs.tiles import save_tiles
from tests.support.heads import acquire, make_field, make_head, random_poses
from tests.support.real_runs import fa_of

SLICE = 17


def main():
    head = make_head((56, 66, 46), ((1000, 24),), 1)
    shift, poses = 0.05 * make_field(head, 90), random_poses(head, 2)
    poses[5] = np.eye(4)
    scan = acquire(head, poses, snr=15, eddy=0.01, shift=shift, losses=[(5, SLICE, 0.6)])
    reverse = acquire(head, snr=15, shift=-shift, seed=2).data[..., 0]
    noise = nccflow.NoiseModel(scan.sigma)
    encoding = {"phase_encoding": "j", "readout_time": 0.05, "reverse": reverse}
    fixed = nccflow.correct(scan.data, scan.gtab, affine=head.affine, noise=noise, **encoding)
    series = {
        "Denoised only": (nccflow.denoise(scan.data, noise), scan.gtab),
        "Denoised and corrected": (fixed.data, fixed.gtab),
        "Truth": (head.signal, head.gtab),
    }
    columns = {
        title: [
            np.rot90(np.pad(x[:, :, SLICE], ((5, 5), (0, 0))))
            for x in (data[..., 5] / 800, fa_of(data, gtab, head.mask))
        ]
        for title, (data, gtab) in series.items()
    }
    save_tiles("correction", columns, ("A weighted image", "FA"), side=264)


if __name__ == "__main__":
    main()
