import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("NIPYPE_NO_ET", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of public scans; see docs/contributing.md."""
    folder = os.environ.get("NCCFLOW_TEST_DATA")
    if not folder:
        pytest.skip("NCCFLOW_TEST_DATA does not name the folder of real scans")
    return Path(folder)


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: left out of the README's test command")
    config.addinivalue_line("markers", "needs(*programs): skip unless the programs are on PATH")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "real_data" in item.fixturenames:
            item.add_marker("slow")


def pytest_runtest_setup(item):
    for marker in item.iter_markers("needs"):
        for program in marker.args:
            if shutil.which(program) is None:
                pytest.skip(f"{program} is not installed")
