"""What the commands run: it plans and schedules a workflow, and guards and publishes results."""

from nccflow.runner._folders import in_own_folder, published_by
from nccflow.runner._job import Study
from nccflow.runner._plan import init_kspace_file_wf, init_series_wf
from nccflow.runner._study import run_study
from nccflow.runner.plugins import run_workflow
