from tests.control.conftest import *  # noqa: F403
