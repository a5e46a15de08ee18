import dkiscale as dk
from dkiscale.base import progress
from dkiscale.base.progress import notice, progress_bar, show_progress


def advance_after_a_long_time():
    with progress_bar("Fitting", 4) as bar:
        if not bar.disable:
            bar.start_t = bar.last_print_t = bar.start_t - 60
        bar.update()


def test_a_bar_shows_only_on_long_work_and_only_when_asked(capsys):
    with show_progress(), progress_bar("Fitting", 1) as bar:
        bar.update()
    advance_after_a_long_time()
    assert capsys.readouterr() == ("", "")
    with show_progress():
        advance_after_a_long_time()
    assert "Fitting:  25%" in capsys.readouterr().err


def test_a_notice_neither_brings_a_bar_early_nor_leaves_its_line_open(capsys):
    with show_progress(), progress_bar("Fitting", 1):
        notice("Compiling.")
    assert capsys.readouterr().err == "Compiling.\n"
    with show_progress(), progress_bar("Fitting", 1) as bar:
        bar.start_t = bar.last_print_t = bar.start_t - 60
        bar.update()
        notice("Compiling.")
    printed = capsys.readouterr().err
    assert " \rCompiling.\n" in printed  # The bar was wiped from that line first.
    assert printed.endswith("left\n")


def test_each_volume_read_is_a_sign_of_life_though_no_bar_is_shown(scan_files, monkeypatch):
    signs = []
    monkeypatch.setattr(progress, "listeners", [lambda: signs.append(None)])
    volumes = dk.open_dwi(scan_files.dwi).bval.size
    assert len(signs) >= volumes
