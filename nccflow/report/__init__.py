"""The HTML pages. They have no public functions: the workflows write them."""

from nccflow.report._group import PAGE, TABLE, describe_protocol, measure_quality, write_group
from nccflow.report._group_regions import REGIONS_TABLE, write_group_regions
from nccflow.report._recon import recon_page
from nccflow.report._series import series_page
from nccflow.report._tensors import check_gradients, misfit
