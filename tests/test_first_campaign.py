import csv
import re
import shlex
from pathlib import Path

PAGE = (Path(__file__).parents[1] / "docs/first-campaign.md").read_text("utf-8")


def lines_of(language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)).splitlines()


def test_the_walk_through_leads_from_an_empty_folder_to_a_repair_list(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = []
    for line in lines_of("sh"):
        code, out, error = cli(*shlex.split(line)[1:])
        assert code == 0, f"{line}: {error}"
        printed += out.splitlines()

    assert set(lines_of("text")) <= set(printed)
    named = re.findall(r"`(loop/[\w/-]+\.\w+)`", PAGE)
    assert [name for name in named if not Path(name).exists()] == []
    first, *others = csv.DictReader(
        Path("loop/result/repairs.csv").read_text("utf-8-sig").splitlines()
    )
    assert f"{first['id']} {first['part']}" in lines_of("text")[0]
    assert float(first["gain"]) > 0.001
    assert all(float(first["gain"]) > 10 * float(other["gain"]) for other in others)
