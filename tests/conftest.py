import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data files that NLPEPI_DATA names."""
    folder = Path(os.environ.get("NLPEPI_DATA", ""))
    if not (folder / "cdc_states.csv").is_file():
        pytest.skip("NLPEPI_DATA does not name the folder of public data")
    return folder
