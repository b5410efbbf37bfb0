"""Without --force, a command replaces only a picture that we drew."""

from pathlib import Path

import pytest
from matplotlib.figure import Figure

import delaypower as dp
from delaypower.common import files
from delaypower.eval.plots import style
from delaypower.eval.plots.picture_files import _is_marked, check_replaceable


def draw(path):
    with style.canvas(1, 1) as figure:
        style.save(figure, path)
    return path.read_bytes()


@pytest.mark.parametrize("suffix", [*style.FORMATS, ".PNG"])
def test_ours_is_told_from_another_of_matplotlibs(suffix, tmp_path):
    draw(path := tmp_path / f"picture{suffix}")
    check_replaceable(path, force=False)
    Figure((1, 1)).savefig(path)
    with pytest.raises(dp.InputError, match="--force"):
        check_replaceable(path, force=False)
    check_replaceable(path, force=True)


def test_a_document_that_embeds_our_picture_is_not_ours(tmp_path):
    svg, pdf = tmp_path / "poster.svg", tmp_path / "paper.pdf"
    ours = draw(svg)
    svg.write_bytes(b"<svg><text>A poster</text>" + ours[ours.index(b"<svg") :] + b"</svg>")
    ours = draw(pdf)
    Figure((1, 1)).savefig(pdf)
    pdf.write_bytes(ours + pdf.read_bytes())
    for path in (svg, pdf):
        with pytest.raises(dp.InputError, match="--force"):
            check_replaceable(path, force=False)


@pytest.mark.parametrize("kind", ["run", "benchmark"])
def test_a_picture_in_our_folder_is_ours(kind, tmp_path):
    (path := tmp_path / "curve.png").write_text("unmarked")
    (tmp_path / f"{kind}.json").write_text('{"format": "another tool\'s"}')
    with pytest.raises(dp.InputError, match="--force"):
        check_replaceable(path, force=False)
    files.write_document(tmp_path / f"{kind}.json", kind, 1, {})
    check_replaceable(path, force=False)


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("frontier --link absent.toml", "frontier.png"),
        ("frontier --link absent.toml --out mine.csv", "mine.png"),
        ("reproduce --out mine.pdf", "mine.pdf"),
        ("diagnose absent.json --out mine.svg", "mine.svg"),
        ("fit absent.csv", "link.png"),
        ("plot absent --out .", "convergence.gif"),
        ("plot absent --out .", "deadline.png"),
    ],
)
def test_a_command_refuses_before_it_reads_anything(line, name, cli):
    Path(name).write_text("mine")
    assert f"{name} exists" in cli(*line.split(), status=2)
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [(name, "mine")]


def test_force_replaces_a_users_picture(cli):
    Path("frontier.png").write_text("mine")
    cli("frontier", "--bins", 2, "--force")
    assert Path("frontier.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_plot_replaces_all_that_it_drew(cli, no_pictures):
    dp.learn("pds", steps=2_000, out="run")
    drawn = cli("plot", "run")
    assert "convergence.gif" in drawn and cli("plot", "run") == drawn


@pytest.mark.parametrize("name", ["best.png", "best.PDF", "best.svg"])
def test_a_picture_saved_from_plot_is_ours(name, tmp_path):
    dp.plot(dp.solve()).savefig(tmp_path / name)
    assert _is_marked(tmp_path / name)
