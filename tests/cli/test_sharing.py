import json


def test_tokens_quotas_and_usage(kv, make_cluster, tmp_path):
    (tmp_path / "tokens").write_text('[[token]]\nname = "root"\nrole = "admin"\nsecret = "root"')
    audit = tmp_path / "audit"
    url = (
        make_cluster("--tokens-file", str(tmp_path / "tokens"), "--audit-file", str(audit), token="root")
        .start(1)
        .urls[0]
    )

    def run(*arguments, token="root", **options):
        return kv("--token", token, *arguments, endpoint=url, **options)

    secret = run(
        "token", "create", "app", "--grant", "write:app/", "--expires", "1d", "--rate", "1000"
    ).stdout.strip()
    assert "write:app/" in run("token", "list").stdout
    run("token", "create", "all", "--grant", "write:", status=2)
    run("quota", "app/", "1KiB")
    run("put", "app/a", "1", token=secret)
    assert "quota" in run("put", "app/b", "x" * 1024, token=secret, status=1).stderr
    assert json.loads(run("usage", "--json").stdout) == {
        "prefix": "app/",
        "count": 1,
        "bytes": 6,
        "quota": 1024,
    }
    assert "app/ (other keys)" in run("usage", "app/", token=secret).stdout
    run("quota", "app/", "none")
    assert run("settings", "quotas").stdout == "[]\n"
    run("token", "revoke", "app")
    run("get", "app/a", token=secret, status=1)
    assert {"create_token", "change_settings", "revoke_token", "refused"} <= {
        json.loads(line)["audit"] for line in audit.read_text().splitlines()
    }
