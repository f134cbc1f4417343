from tests.run.conftest import no_figures  # noqa: F401
