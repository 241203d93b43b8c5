"""With `progress`, work that takes no counted product still shows. The tests shorten the silence."""

import threading

import pytest
from inverse_support import grid, shifted
from scipy.sparse.linalg import aslinearoperator
from tqdm.auto import tqdm

from diagest import estimate
from diagest.core import progress
from diagest.core.progress import pulse
from diagest.operators import inverse

Q = shifted(grid(20, 20), 0.1)


@pytest.mark.parametrize(
    ("A", "solver"), [(Q, "iterative"), (aslinearoperator(Q), "iterative"), (Q @ Q @ Q, "direct")]
)
def test_a_function_is_called_in_its_own_thread_before_the_first_product_ends(A, solver, monkeypatch):
    def calls(silence):
        monkeypatch.setattr(progress, "_SILENCE", silence)
        seen = []
        operator = inverse(A, solver=solver)
        estimate(operator, num_matvecs=5, progress=lambda k, _: seen.append((k, threading.get_ident())))
        return seen.count((0, threading.get_ident()))

    assert calls(0.0) >= calls(float("inf")) + 2


def test_the_bar_names_the_stage_while_the_main_thread_is_busy(monkeypatch, capsys):
    drawn, refresh, main = threading.Event(), tqdm.refresh, threading.current_thread()

    def noting(bar, *args, **keywords):
        stage = bar.desc
        refresh(bar, *args, **keywords)
        if stage and threading.current_thread() is not main:
            drawn.set()

    monkeypatch.setattr(progress, "_SILENCE", 0.01)
    monkeypatch.setattr(tqdm, "refresh", noting)
    with progress.progress_bar():
        pulse("selected inversion")
        assert drawn.wait(60)
    assert "selected inversion" in capsys.readouterr().err
