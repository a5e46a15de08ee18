"""Storage options as users write them, and patterns."""

import glob
import os
import pickle
import subprocess
import sys

import pytest

import dkiscale as dk
from dkiscale.io.files.credentials import rule_for
from dkiscale.io.files.location import each
from dkiscale.io.files.paths import locate
from dkiscale.io.files.patterns import matching
from dkiscale.io.files.storage import read_rules, using_storage
from tests.support import files

YAML = "# Ours\ns3://lab:\n  profile: lab\ns3://lab/open/:\n  anon: yes\n"
JSON = '{\n\t"s3://lab/": {"profile": "lab"},\n\t"S3A://lab/open": {"anon": true}\n}'


def options_for(url, rules):
    return rule_for(url, rules).options()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", [YAML, YAML.replace("\n", "\r\n"), JSON])
def test_the_longest_prefix_of_whole_names_applies(text, encoding, tmp_path):
    (tmp_path / "options").write_bytes(text.encode(encoding))
    rules = read_rules(tmp_path / "options")
    assert (
        options_for("s3://lab/open/a", rules)
        == options_for("s3://lab/open", rules)
        == {"anon": True}
    )
    assert options_for("s3://lab/opened", rules) == {"profile": "lab"}
    assert options_for("s3://laboratory/open", rules) == {}


def test_options_may_be_for_every_url_or_for_a_service():
    assert options_for("s3://any/a", read_rules({"anon": True})) == {"anon": True}
    rules = read_rules({"s3://": {"anon": True}})
    assert (options_for("s3://any", rules), options_for("gs://any", rules)) == ({"anon": True}, {})


def test_they_are_in_force_for_one_block_and_its_threads():
    with using_storage({"anon": True}), using_storage(None):
        (place,) = each(locate, ["s3://lab/a"], locate("s3://lab"))
    assert pickle.loads(pickle.dumps(place / "b")).rules == read_rules({"anon": True})
    assert locate("s3://lab/a").rules == ()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not names with values"),
        ("[default]\nsecret = hush\n", "not YAML or JSON"),
        ("s3://lab:\n\tsecret: hush", "line 2"),
        ("s3://lab:\n  secret:hush", "for s3://lab/ are not names with values"),
        ("lab:\n  secret: hush", "Entry 1 .* not a URL prefix"),
        ("s3://lab:\nsecret: hush", "Entry 2 .* not a URL prefix"),
        ("s3://lab:\n  anon: 'false'\n  secret: hush", "neither true nor false"),
        ("s3://lab:\n  key: 0123\n  secret: hush", "key that is not text"),
        ("s3://lab:\n  endpoint_url: http://me:hush@127.0.0.1:0", "password"),
        ("s3://lab:\n  config_kwargs: hush", "config_kwargs that is not names"),
        ("s3://me:hush@lab:\n  anon: true", "password"),
    ],
)
def test_a_bad_file_is_refused_and_not_quoted(text, cause, tmp_path):
    (file := tmp_path / "options.yaml").write_text(text)
    with pytest.raises(dk.InputError, match=cause):
        read_rules(file)
    assert "hush" not in files.refusal("status", tmp_path, "--storage-options", file)


def test_options_on_the_command_line_are_not_quoted(tmp_path):
    assert "hush" not in files.refusal(
        "status", tmp_path, "--storage-options", '{"secret": "hush"}'
    )


@pytest.mark.parametrize("secret", [{"token": "hush"}, {"client_kwargs": {"unheard_of": "hush"}}])
def test_any_option_not_known_to_be_plain_stays_out_of_pickles(secret):
    (rule,) = read_rules({"s3://lab": secret})
    assert b"hush" not in pickle.dumps(rule)
    program = "import pickle, sys; print(pickle.load(sys.stdin.buffer).options())"
    seen = subprocess.check_output([sys.executable, "-c", program], input=pickle.dumps(rule))
    assert seen.decode().strip() == str(secret)
    elsewhere = rule._replace(holder=rule.holder._replace(inode=rule.holder.inode + 1))
    with pytest.raises(dk.InputError, match=r"stay on that machine.* name a profile"):
        elsewhere.options()


def test_a_worker_without_the_file_says_so(tmp_path):
    (file := tmp_path / "keys.yaml").write_text("s3://lab: {secret: hush}")
    (rule,) = read_rules(file)
    file.unlink()
    with pytest.raises(dk.InputError, match=r"keys.yaml: the storage options cannot be read here"):
        rule.options()


@pytest.mark.parametrize(
    "pattern", ["*/*.nii", "*/x.nii", "a/?.*", "[ab]/*", "c[[]1]/*", "*/.*", "d/*"]
)
def test_a_pattern_matches_in_a_bucket_as_glob_does_on_a_disk(pattern, tmp_path):
    for key in ("a/x.nii", "a/y.txt", "a/.z.nii", "b/w.nii", "b/deep/x.nii", "c[1]/x.nii"):
        for root in (tmp_path, "memory://patterns"):
            (locate(root) / key).write_bytes(b"")
    expected = sorted(glob.glob(pattern, root_dir=tmp_path))
    for root in (str(tmp_path), "memory://patterns"):
        assert [os.path.relpath(str(f), root) for f in matching(f"{root}/{pattern}")] == expected


def test_the_options_and_a_queues_file_may_be_urls(scan_files, tmp_path):
    (locate("memory://site") / "storage.yaml").write_bytes(b"s3://lab: {secret: hush}")
    assert read_rules("memory://site/storage.yaml")[0].options() == {"secret": "hush"}
    (locate("memory://site") / "queue.yaml").write_bytes(b"slurm: {corez: 1}")
    queue = ("--cluster", "memory://site/queue.yaml")
    assert "corez" in files.refusal("fit", scan_files.dwi, "--out", tmp_path / "o", *queue)


@pytest.mark.parametrize("typed", ['{"secret": "hush"}', "key=a,secret=hush", "secret: hush"])
def test_options_in_place_of_a_file_are_not_quoted(typed, tmp_path):
    said = files.refusal("status", tmp_path, "--storage-options", typed)
    assert "not a file" in said
    assert "hush" not in said
