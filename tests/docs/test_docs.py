import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from nccflow.cli import main
from tests.docs import reference

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.M)


def commands(block):
    lines = re.split(r"\n|&&", block.replace("\\\n", " "))
    words = (
        shlex.split(line, comments=True) for line in lines if line.strip().startswith("nccflow ")
    )
    return [line[1:] for line in words]


def with_blocks(language):
    return pytest.mark.parametrize(
        "page", [p for p in PAGES if blocks(p, language)], ids=lambda p: p.name
    )


@pytest.mark.slow
@with_blocks("python")
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace, is_tutorial = {"__name__": "example"}, page.name == "tutorial.md"
    for language, block in blocks(page, "(python|sh)"):
        if language == "python":
            exec(compile(block, page.name, "exec"), namespace)
        elif is_tutorial and "demo" in block:  # Its Python and its commands on the demo take turns.
            for arguments in commands(block):
                result = CliRunner().invoke(main, arguments, catch_exceptions=False)
                assert result.exit_code == 0, result.output
    if is_tutorial:
        fa = namespace["table"].pivot(index="participant_id", columns="name", values="fa_mean")
        assert fa.shape == (3, 2) and (fa["anisotropic"] > fa["isotropic"] + 0.2).all()
        assert Path("demo/fa.png").stat().st_size


@with_blocks("sh")
def test_commands_and_their_flags_exist(page):
    for name, *arguments in commands("\n".join(blocks(page, "sh"))):
        flags = {flag for option in main.commands[name].params for flag in option.opts}
        used = {word for word in arguments if re.match(r"--?[a-z]+(-[a-z0-9]+)*$", word)}
        assert used <= flags | {"--help"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / path if path else page
        assert linked.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", linked.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_generated_pages_are_current():
    for path, text in reference.pages().items():
        assert path.read_text("utf-8") == text, "run python -m tests.docs.reference"
