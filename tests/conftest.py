import os
import signal
import threading
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, Phase, settings

matplotlib.use("Agg")
settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
os.environ["ECOSIM_CACHE"] = str(Path(__file__).parents[1] / ".pytest_cache" / "kernels")


@pytest.fixture(params=["numpy", "compiled"], scope="session")
def engine(request):
    return request.param


@pytest.fixture
def data():
    folder = os.environ.get("ECOSIM_TEST_DATA")
    if not folder:
        pytest.skip("ECOSIM_TEST_DATA does not name the folder of real data files")
    return Path(folder)


@pytest.fixture
def ctrl_c():
    """A job in the background starts with SIGINT ignored, and a test would wait for it forever."""
    if os.name == "nt" or threading.current_thread() is not threading.main_thread():
        pytest.skip("needs signals, which only the main thread receives")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
