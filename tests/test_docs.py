"""The manual agrees with the code, and its links, commands and examples work."""

import importlib.util
import inspect
import pkgutil
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import skymetrology
from skymetrology.cli.commands import app
from skymetrology.methods import METHODS

ROOT = Path(__file__).parents[1]
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "sim/README.md", *MANUAL]
COMMANDS = typer.main.get_command(app).commands


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def text_of(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def example_of(name):
    return re.search(r"```\w+\n(.*?)```", text_of(name), re.DOTALL)[1]


def options_of(command):
    names = []
    for parameter in COMMANDS[command].params:
        names += [*parameter.opts, *parameter.secondary_opts]
    return {name for name in names if name.startswith("--")}


def test_the_campaign_reference_is_current():
    generated = runpy.run_path(str(ROOT / "docs/generate_campaign.py"))["page"]()
    assert text_of("campaign.md") == generated, "run docs/generate_campaign.py"
    assert "|  |" not in generated, "a key has no docstring"


def test_every_command_and_option_is_documented():
    sections = dict(part.split("\n", 1) for part in text_of("commands.md").split("\n## ")[1:])
    assert sections.keys() == COMMANDS.keys()
    for command, text in sections.items():
        assert set(re.findall(r"--[a-z][\w-]+", text)) == options_of(command)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_and_commands_lead_somewhere(page):
    text = page.read_text("utf-8")
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []
    for command, rest in re.findall(
        r"(?:^|`|bin/)skymetrology ([a-z][a-z-]+) ([^`\n#]*)", text, re.MULTILINE
    ):
        if command in COMMANDS:
            assert set(re.findall(r"--[a-z][\w-]+", rest)) <= options_of(command) | {"--help"}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_name_headings_that_exist(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)", page.read_text("utf-8")):
        headings = re.findall(
            r"^#+ (.+)", (page.parent / (target or page.name)).read_text("utf-8"), re.MULTILINE
        )
        assert anchor in [
            re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
        ], target


@pytest.mark.parametrize("method", [*METHODS, "tracking"])
def test_every_guide_has_the_same_parts_and_a_picture(method):
    text = text_of(f"{method}.md")
    parts = ["Equipment", "Preparing and measuring", "Reading the result", "What is cross-checked"]
    parts += ["Method", "Accuracy", "Limits", "Sources"]
    assert re.findall(r"^## (.+)", text, re.MULTILINE) == parts
    assert "](images/" in text


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_source_files_that_a_page_names_exist(page):
    paths = re.findall(r"(?:`|python )(\w[\w/-]*/\w+\.py)", page.read_text("utf-8"))
    folders = (ROOT, ROOT / "src/skymetrology")
    assert [
        path
        for path in paths
        if "my_method" not in path and not any((folder / path).exists() for folder in folders)
    ] == []


def test_the_api_page_gives_every_public_name_with_its_parameters():
    documented = dict(re.findall(r"^\| `(\w+)(?:\((.*)\))?` \|", text_of("api.md"), re.MULTILINE))
    assert documented.keys() == set(skymetrology.__all__)
    for name, parameters in documented.items():
        if parameters:
            names = [part.partition("=")[0] for part in parameters.split(", ") if part != "*"]
            assert names == list(inspect.signature(getattr(skymetrology, name)).parameters)


def test_every_study_imports_code_that_exists():
    scripts = [path.relative_to(ROOT) for path in sorted((ROOT / "sim").glob("*/*.py"))]
    modules = ", ".join(".".join(path.with_suffix("").parts) for path in scripts)
    command = [sys.executable, "-B", "-c", f"import {modules}"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_scripts_that_a_page_runs_exist(page):
    modules = re.findall(r"python -m (sim\.[\w.]*\w)\b(?!\.)", page.read_text("utf-8"))
    assert [module for module in modules if not importlib.util.find_spec(module)] == []


def test_the_index_of_sim_names_every_script():
    index = (ROOT / "sim/README.md").read_text("utf-8")
    scripts = {path.stem for path in (ROOT / "sim").glob("*/[!_]*.py")}
    shared_code = {"study"}
    assert [name for name in scripts - shared_code if f"`{name}`" not in index] == []


def test_the_readme_leads_to_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [page.name for page in MANUAL if f"](docs/{page.name})" not in readme] == []


def test_every_drawing_can_be_drawn_and_is_shown():
    drawings = runpy.run_path(str(ROOT / "docs/draw_frames.py"))["DRAWINGS"]
    manual = "".join(page.read_text("utf-8") for page in MANUAL)
    for name, draw in drawings.items():
        assert draw().axes
        assert f"](images/{name}.png)" in manual


def test_the_architecture_page_names_code_that_exists():
    layers = "|".join(module.name for module in pkgutil.iter_modules(skymetrology.__path__))
    names = re.findall(rf"`((?:{layers})\.[\w.]+)`", text_of("architecture.md"))
    assert names and all(pkgutil.resolve_name(f"skymetrology.{name}") for name in names)


def test_the_examples_run_as_written(cli, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for line in example_of("commands.md").splitlines():
        code, out, error = cli(*shlex.split(line)[1:])
        assert code == 0, error
    rms = float(re.search(r"^sdx +mrad +\d+ +\S+ +(\S+)", out, re.MULTILINE)[1])
    exec(example_of("api.md"), {})
    deviation, unit = capsys.readouterr().out.split()
    assert unit == "mrad" and float(deviation) == pytest.approx(rms, rel=0.05)
