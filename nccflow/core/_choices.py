"""The choices and limits that the numerics share with the flags, which must not load NumPy."""

B0_THRESHOLD = 50  # DIPY's: scanners label their b=0 images with up to this, in s/mm².
NORM_RULES = ("check", "normalise", "scale")

CEILINGS = (4095.0, 32767.0, 65535.0)  # Maxima of the integers that scanners store.
MIN_COILS = 0.5  # One real channel.
PRIORS = ("auto", "lowrank", "tv", "plain-tv")
DENOISING_METHODS = ("mm", "gaussian", "squared")
LARGEST_PATCH = 15  # Voxels on a side. The cost grows as its cube, and the accuracy only falls.

MAX_DIFFUSIVITY = 3.5e-3  # In mm²/s: a little above free water at body temperature.

# Each tensor estimator, with the words that the report has for it.
TENSOR_METHODS = {
    "LLS": "linear least squares",
    "WLLS": "weighted linear least squares",
    "NLS": "nonlinear least squares",
    "CLLS": "constrained linear least squares",
    "CWLLS": "constrained weighted linear least squares",
    "CNLS": "constrained nonlinear least squares",
    "ML": "maximum likelihood under the non-central chi distribution",
    "PML": "penalised maximum likelihood under the non-central chi distribution",
}

KURTOSIS_MAX_B = 3000  # In s/mm². Above it the model no longer describes the living brain.
KURTOSIS_METHODS = ("auto", "WLS", "NLS", "ML")

# As in BIDS. A question mark says that the axis is known, but not the direction along it.
PHASE_ENCODINGS = ("i", "i-", "j", "j-", "k", "k-", "i?", "j?", "k?")

HIGHEST_ORDER = 16
SH_BASES = {"descoteaux": "voxel", "mrtrix": "world"}  # Each with its frame.

TRAJECTORY_UNITS = ("auto", "cycles/fov", "cycles/pixel", "radians")
PENALTIES = ("lp-thresholded", "l1-thresholded", "lp", "l1", "h1", "peyre", "erf")
FORMS = ("generalised", "exact", "circulant", "vectorial")

# Phase encoding by its letters, such as from anterior to posterior, along the scanner's RAS axes.
ANATOMICAL_ENCODINGS = {
    **{"AP": (0, -1, 0), "PA": (0, 1, 0), "LR": (1, 0, 0), "RL": (-1, 0, 0)},
    **{"SI": (0, 0, -1), "IS": (0, 0, 1)},
}
