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
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = typer.main.get_command(app).commands


def text_of(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def example_of(name):
    return re.search(r"```\w+\n(.*?)```", text_of(name), re.DOTALL)[1]


def options_of(command):
    names = (name for one in COMMANDS[command].params for name in (*one.opts, *one.secondary_opts))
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_commands_lead_somewhere(page):
    text = page.read_text("utf-8")
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []
    for command, rest in re.findall(
        r"(?:^|`|bin/)skymetrology ([a-z][a-z-]+) ([^`\n#]*)", text, re.MULTILINE
    ):
        if command in COMMANDS:
            assert set(re.findall(r"--[a-z][\w-]+", rest)) <= options_of(command) | {"--help"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_source_files_that_a_page_names_exist(page):
    paths = re.findall(r"(?:`|python )(\w[\w/-]*/\w+\.py)", page.read_text("utf-8"))
    folders = (ROOT, ROOT / "src/skymetrology")
    assert [
        path
        for path in paths
        if "my_method" not in path and not any((one / path).exists() for one in folders)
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
