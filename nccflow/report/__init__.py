"""The HTML pages. They have no public functions: the workflows write them."""

from nccflow.report._group import PAGE, TABLE, write_group
from nccflow.report._quality import describe_protocol, measure_quality
from nccflow.report._recon import recon_page
from nccflow.report._results import Results
from nccflow.report._series import series_page
from nccflow.report._tensors import check_gradients, misfit
