import pytest

from torchnlme._density.session import running


@pytest.fixture(autouse=True)
def _double():
    with running():
        yield
