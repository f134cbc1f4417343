"""A report leaves the caller's process as it found it."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import pytest

from tests.output.people import linear, people
from torchnc import DataWarning, TorchncWarning
from torchnc.core.errors import collecting, warn
from torchnc.output.report import write_report


def test_one_thread_does_not_collect_anothers_warning():
    with pytest.warns(DataWarning) as shown, collecting() as collected:
        warn("mine", DataWarning)
        thread = threading.Thread(target=warn, args=("theirs", DataWarning))
        thread.start()
        thread.join()
    assert (list(collected), [str(found.message) for found in shown]) == (["mine"], ["theirs"])


def test_two_threads_lose_no_warning_and_change_no_setting(tmp_path):
    data = people()
    data.loc[:3, "g"] = "tiny"
    studies = {title: linear(data, modifiers="g") for title in ("First", "Second")}

    def write(title):
        effects = [{"title": title, "given": {"g": "tiny"}}]
        return write_report(studies[title], tmp_path / title, doses=[4], compare=False, effects=effects)

    def settings():
        return [matplotlib.rcParams[key] for key in ("pdf.fonttype", "font.size", "axes.linewidth")]

    with pytest.warns(DataWarning) as shown, ThreadPoolExecutor(2) as pool:
        filters, before = list(warnings.filters), settings()
        pages = {title: pool.submit(write, title) for title in studies}
        while not all(page.done() for page in pages.values()):
            assert settings() == before
            threading.Event().wait(0.005)
        assert warnings.filters == filters
    assert sorted(str(found.message).partition(":")[0] for found in shown) == ["First", "Second"]
    for title, page in pages.items():
        text = page.result().read_text(encoding="utf-8")
        assert [name for name in studies if f"{name}: " in text] == [title]


def test_characters_that_the_font_lacks_give_one_warning_for_a_figure(tmp_path):
    data = people().assign(d=lambda rows: rows["d"].gt(4).map({True: "喫煙", False: "禁煙"}))
    with pytest.warns(TorchncWarning) as shown:
        page = write_report(linear(data), tmp_path, doses=["喫煙"], names={"y": "体重"}, compare=False)
    assert len(shown) == 1 and "体重" in page.read_text(encoding="utf-8")
