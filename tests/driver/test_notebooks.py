"""What a notebook shows. The exhaustive tests start a real Jupyter kernel."""

import os
import re
import shutil
import sys
import termios
from contextlib import suppress
from types import SimpleNamespace
from xml.etree import ElementTree

import pytest
from support import paths, snippets
from support.painted import paint
from support.runs import no_picture, small_jet  # noqa: F401

import pbp
from pbp.driver.progress import Progress
from pbp.io.console import Console

TITLE = "<b>Tom & Jerry</b>"
SECONDS = 600


def table(thing):
    """The heading and the rows. The HTML must be well formed."""
    (heading,), *rows = ElementTree.fromstring(thing._repr_html_()).iter("tr")
    return heading.text, {label.text: value.text for label, value in rows}


def test_a_case_and_a_state_show_as_tables_of_plain_text(tmp_path):
    case = pbp.Case.read("sod").replace({"title": TITLE, "mesh.cells": [4], "time.start": 0.1})
    heading, rows = table(case)
    assert (heading, rows["mesh"]) == (f"Case: {TITLE}", "4 cells on [0, 1]")
    assert rows["time"].startswith("from 0.1 to 0.2")
    state = pbp.load(paint(tmp_path, case, lambda x: [1, 0, 1], time=0.125, number=3))
    state.path.unlink()
    heading, rows = table(state)
    assert (heading, rows["time"]) == (f"State: {TITLE}", "0.125, after 3 steps")
    assert rows["equation"] == "euler, gamma = 1.4"


def test_a_result_shows_how_it_ended_when_its_files_are_gone(tmp_path):
    result = pbp.run(small_jet("time.max_steps=2"), tmp_path / "jet", quiet=True)
    shutil.rmtree(tmp_path / "jet")
    _, rows = table(result)
    assert re.fullmatch(r"stopped by max_steps at t = \S+ after 2 steps", rows["status"])
    assert rows["output"] == str(tmp_path / "jet")


def record(step, time, **minimum):
    return SimpleNamespace(step=step, time=time, step_size=0.5, minimum=minimum)


def test_progress_counts_from_the_start_time(capsys):
    span = SimpleNamespace(start=2.0, end=4.0)
    progress = Progress(Console(speaks=True, quiet=False), span, record(0, 2.0))
    progress.show(record(1, 2.5), "snapshot")
    assert capsys.readouterr().out.startswith(" 25%  t 2.500e+00")


@pytest.mark.parametrize("size", [(24, 80), (0, 0)])
def test_a_terminal_shows_all_progress_and_a_warning_does_not_run_into_it(monkeypatch, size):
    reader, writer = os.openpty()
    termios.tcsetwinsize(writer, size)
    monkeypatch.delenv("COLUMNS", raising=False)
    with open(writer, "w") as terminal, monkeypatch.context() as patch:
        for stream in ("stdout", "stderr", "__stdout__"):
            patch.setattr(sys, stream, terminal)
        console = Console(speaks=True, quiet=False)
        progress = Progress(console, SimpleNamespace(start=0.0, end=2.0), record(0, 0.0))
        with progress.with_bar():
            progress.show(record(1, 0.5, density=0.0986, pressure=0.0507), "snapshot")
            console.warn("too fast")
    shown = b""
    with open(reader, "rb", buffering=0) as screen, suppress(OSError):  # as Linux tells the end
        while chunk := screen.read(4096):
            shown += chunk
    rows = re.split(r"\r\n?|\x1b\[A", shown.decode())
    assert any(re.fullmatch(r" 25%\|.*left .*steps/s  step 1  dt 5.00e-01", row) for row in rows)
    assert "t 5.000e-01  min density 0.0986, pressure 0.0507 at the nodes" in rows
    assert "pbp: warning: too fast" in rows
    assert max(map(len, rows)) < 80


class Kernel:
    def __init__(self, manager, client):
        self.manager, self._client = manager, client

    def run(self, code, interrupt_at=None):
        """The cell's messages as (kind, content). `interrupt_at` is text in one of them."""
        messages = []

        def note(message):
            nonlocal interrupt_at
            if message["msg_type"] not in ("status", "execute_input"):
                messages.append((message["msg_type"], message["content"]))
                if interrupt_at and interrupt_at in str(message["content"]):
                    interrupt_at = None
                    self.manager.interrupt_kernel()

        self._client.execute_interactive(
            code, timeout=SECONDS, output_hook=note, stop_on_error=False
        )
        return messages

    def value(self, expression):
        ((kind, content),) = self.run(expression)
        assert kind == "execute_result", content
        return content["data"]["text/plain"]


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    from jupyter_client.manager import start_new_kernel

    monkeypatch.delenv("MPLBACKEND", raising=False)
    manager, client = start_new_kernel(kernel_name="python3", cwd=tmp_path)
    kernel = Kernel(manager, client)
    try:
        assert kernel.value("import sys, pbp; sys.prefix") == repr(sys.prefix)
        yield kernel
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def pictures(messages):
    assert [content for kind, content in messages if kind in ("error", "stream")] == []
    return sum("image/png" in content.get("data", {}) for _, content in messages)


def bars(messages):
    """Each state of the bar, which must stay on one line."""
    text = "".join(content["text"] for kind, content in messages if kind == "stream")
    (line,) = [line for line in text.split("\n") if "%" in line]
    return line.split("\r")[1:]


@pytest.mark.exhaustive
@pytest.mark.parametrize("first", ["pbp.plot('.')", "figure = pbp.plot('.')"])
def test_a_figure_shows_exactly_once(kernel, tmp_path, first):
    paint(tmp_path, pbp.Case.read("sod").replace({"mesh.cells": [4]}), lambda x: [1 + x, 0, 1])
    own_axes = "from matplotlib import pyplot; _, ax = pyplot.subplots()\n"
    for cell, count in [
        (first, 1),
        ("pass", 0),
        ("figure = pbp.plot('.')", 1),
        ("figure", 1),
        ("pbp.plot('.');", 1),
        ("pbp.plot('.')\npbp.plot('.', 'density')", 2),
        ("display(pbp.plot('.'))", 1),
        (own_axes + "pbp.plot('.', 'density', ax=ax)", 1),
        (own_axes + "pbp.plot('.', 'density', ax=ax)\npyplot.show()", 1),
        ("for _ in range(23): pbp.plot('.', 'density')", 23),
    ]:
        assert pictures(kernel.run(cell)) == count, cell


@pytest.mark.exhaustive
def test_the_bar_is_one_output_that_ends_with_the_outcome(kernel):
    kernel.run("case = pbp.Case.read('sod').replace({'output.snapshots': 60})")
    messages = kernel.run("result = pbp.run(case)")
    states = bars(messages)
    assert states[0].startswith("  0%")
    assert re.match(r"100%.* finished after", states[-1])
    assert len(states) < 40
    assert kernel.run("result = pbp.run(case, quiet=True)") == []
    failing = kernel.run("pbp.run(case, callback=lambda block: block.step > 5 and 1 / 0)")
    assert "failed after" in bars(failing)[-1]
    assert failing[-1][1]["ename"] == "ZeroDivisionError"


@pytest.mark.exhaustive
def test_an_interrupt_stops_the_run_and_not_the_kernel(kernel):
    kernel.run("case = pbp.Case.read('sod').replace({'time.end': 1e5, 'exact': None})")
    messages = kernel.run("result = pbp.run(case)", interrupt_at="steps/s")
    assert "stopped after" in bars(messages)[-1]
    assert kernel.value("result.summary['status'], result.signal") == "('stopped', 'SIGINT')"
    sleeping = kernel.run("import time; print('asleep', flush=True); time.sleep(99)", "asleep")
    assert sleeping[-1][1]["ename"] == "KeyboardInterrupt"
    kernel.run(
        "shorter = case.replace({'time.max_steps': result.state.step + 3})\n"
        "later = pbp.run(shorter, restart=True)"
    )
    assert kernel.value("later.state.step - result.state.step, later.signal") == "(3, None)"


@pytest.mark.exhaustive
def test_the_shipped_notebook_makes_a_vector_figure_of_a_columns_width(tmp_path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(paths.ROOT / "docs/notebook.ipynb", as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    NotebookClient(notebook, timeout=SECONDS, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert [output for output in outputs if output.get("name") == "stderr"] == []
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2
    (figure,) = tmp_path.iterdir()
    width = re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", figure.read_bytes())[1]
    assert float(width) / 72 == pytest.approx(3.4)


@pytest.mark.exhaustive
def test_every_block_of_the_page_runs(kernel):
    """The default tests leave out those that need xarray or yt."""
    page = paths.ROOT / "docs/guide/python.md"
    code = re.findall(r"```python.*?\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    assert len(code) > len(list(snippets.blocks(page)))
    for block in code:
        assert [content for kind, content in kernel.run(block) if kind == "error"] == []
