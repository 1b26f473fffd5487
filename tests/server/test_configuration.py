"""Settings from flags, variables and a file."""

import codecs
import re
from dataclasses import fields

import pytest

from relayd.server.config.settings import Settings
from relayd.server.config.sources import as_toml, load_settings
from tests.support.needs import ROOT

TEXT = '# Zürich\nlisten = ["[::1]:7000", "unix:/run/ü.sock"]\nmax_power_watts = 2.5\n'


@pytest.fixture
def load(tmp_path):
    def load(content="", environment=None, **flags):
        path = tmp_path / "relayd.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_settings({"config": str(path)} | flags, environment or {})

    return load


def test_by_default_it_listens_on_loopback_only():
    settings = load_settings({}, {})
    assert [str(address) for address in settings.listen] == ["127.0.0.1:50051"]
    assert str(settings.metrics_listen) == "127.0.0.1:9464"


def test_a_flag_beats_a_variable_which_beats_the_file(load):
    settings = load(
        "iterations = 1\nmax_streams = 1\nmax_power_watts = 1\nallow_plaintext = true",
        {"RELAYD_ITERATIONS": "2", "RELAYD_MAX_STREAMS": "2", "RELAYD_MAX_POWER_WATTS": ""},
        iterations="0",
        allow_plaintext=False,
    )
    assert (settings.iterations, settings.max_streams, settings.max_power_watts) == (0, 2, 1)
    assert not settings.allow_plaintext


def test_a_variable_can_name_the_file(tmp_path):
    (tmp_path / "a.toml").write_text("iterations = 9")
    assert load_settings({}, {"RELAYD_CONFIG": str(tmp_path / "a.toml")}).iterations == 9
    with pytest.raises(ValueError, match=r"cannot read .*b\.toml: No such file"):
        load_settings({}, {"RELAYD_CONFIG": str(tmp_path / "b.toml")})


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("utf-32"),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("2.5", '"2.5"').encode(),
    ],
    ids=["utf-8 mark", "utf-16 crlf", "utf-16 big-endian", "utf-32", "bare cr", "quoted number"],
)
def test_a_file_from_another_editor_reads_the_same(load, content):
    settings = load(content)
    assert [str(address) for address in settings.listen] == ["[::1]:7000", "unix:/run/ü.sock"]
    assert settings.max_power_watts == 2.5


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("max_power_wats = 1", "unknown key 'max_power_wats'; did you mean max_power_watts?"),
        ("[server]\niterations = 1", "unknown table 'server'"),
        ('"a\\nb" = 1', r"unknown key 'a\nb'"),
        ("iterations = 65", "iterations must be an integer from 0 to 64, not 65"),
        ("iterations = 1.5", "iterations must be an integer"),
        ("iterations = true", "iterations must be an integer"),
        ("max_power_watts = -3", "watts (not dB or dBm), not -3"),
        ("max_slot_power_watts = nan", "max_slot_power_watts must be a positive number"),
        ('max_power_watts = "1,5"', "not '1,5'"),
        ("slot_deadline_seconds = 0", "slot_deadline_seconds must be a positive number"),
        ('max_memory_bytes = "128MiB"', "max_memory_bytes must be at least 256 MiB"),
        ('max_memory_bytes = "512MB"', "in bytes or with KiB, MiB or GiB, not '512MB'"),
        ('max_response_bytes = "33MiB"', "must be at least 1 MiB and at most 32 MiB"),
        ('method = "newton"', "method must be one of cg, exact, mrr_mrt, not 'newton'"),
        ('allow_plaintext = "maybe"', "allow_plaintext must be true or false"),
        ("listen = []", "listen must hold at least one address"),
        ("listen = 50051", "listen must be unix:PATH or HOST:PORT"),
        ('listen = "localhost:65536"', "with a port from 0 to 65535"),
        (f'listen = "unix:{"s" * 108}"', "a socket path of 1 to 107 bytes"),
        ('listen = "127.0.0.1:9464"', "127.0.0.1:9464 is given twice"),
        ('metrics_listen = "unix:/run/m"', "metrics_listen must be off or HOST:PORT"),
        ('tls_cert = "a.pem"', "tls_cert and tls_key must be set together"),
        ('tls_client_ca = "a.pem"', "tls_client_ca needs tls_cert"),
        ("tls_key = 5", "tls_key must be a path, not 5"),
        ("\nmethod = cg", "(at line 2, column 10): 'method = cg'"),
        ("method = “cg”", "use straight quotes"),
        (r'tls_key = "C:\Users\key.pem"', "single quotes"),
        (TEXT.encode("cp1252"), "listen is not Unicode; save the file as UTF-8"),
        (TEXT.encode("utf-16")[:-1], "is damaged UTF-16"),
        ("iterations = 1".encode("utf-16-le"), "UTF-16 with no byte-order mark"),
        pytest.param("#" * (2**20 + 1), "is over 1 MiB", id="huge"),
        pytest.param("listen = " + "[" * 5000, "is not valid TOML", id="deep"),
    ],
)
def test_a_bad_file_is_explained_in_one_line(load, content, words):
    with pytest.raises(ValueError, match=re.escape(words)) as caught:
        load(content)
    assert str(caught.value).isprintable()


@pytest.mark.parametrize("size", ["1073741824", '"1GiB"', '"1024 MiB"', '"1Gi"', '"1g"'])
def test_a_size_is_written_as_in_the_deployment_files(load, size):
    assert load(f"max_memory_bytes = {size}").max_memory_bytes == 2**30


def test_a_legacy_code_page_is_harmless_in_a_comment(load):
    assert load("iterations = 7  # Zürich, 500 µs".encode("cp1252")).iterations == 7


def test_a_bad_value_names_where_it_came_from(load):
    with pytest.raises(ValueError, match=r"^RELAYD_MAX_STREAMS must be an integer"):
        load(environment={"RELAYD_MAX_STREAMS": "0"})
    with pytest.raises(ValueError, match=r"^--listen must be .*, not 'nowhere'$"):
        load(listen=["nowhere"])


def test_an_unknown_variable_is_an_error_unless_kubernetes_set_it(load):
    with pytest.raises(ValueError, match="'RELAYD_MAX_POWER'; did you mean RELAYD_MAX_POWER_WATTS"):
        load(environment={"RELAYD_MAX_POWER": "1"})
    with pytest.raises(ValueError, match="unknown variable 'RELAYD_METRICS_PORT'"):
        load(environment={"RELAYD_METRICS_PORT": "9000"})
    others = "PORT_50051_TCP_PORT", "SERVICE_HOST", "METRICS_SERVICE_PORT_HTTP", "CACHE_DIR"
    environment = {f"RELAYD_{name}": "1" for name in others}
    assert load(environment=environment | {"RELAYD_PORT": "tcp://192.0.2.1:50051"}) == Settings()


@pytest.mark.parametrize("key", ["listen", "metrics_listen"])
@pytest.mark.parametrize("host", ["0.0.0.0", "[::]", "192.0.2.1", "relay.test"])
def test_plain_text_beyond_loopback_must_be_asked_for(load, key, host):
    with pytest.raises(ValueError, match=r"is not loopback.*allow_plaintext"):
        load(f'{key} = "{host}:7000"')
    assert f"{host}:7000" in as_toml(load(f'{key} = "{host}:7000"\nallow_plaintext = true'))


def test_tls_needs_no_such_permission(load):
    assert load('listen = "0.0.0.0:7000"\ntls_cert = "c"\ntls_key = "k"').tls_files


def test_printed_settings_read_back_the_same(load):
    settings = load(TEXT, metrics_listen="off", tls_cert='a "b"\\c', tls_key="k", method="EXACT")
    assert load(as_toml(settings)) == settings != Settings()


def test_the_docs_list_every_setting_and_their_example_loads(load):
    manual = (ROOT / "docs" / "configuration.md").read_text(encoding="utf-8")
    table = manual.partition("## Checking")[0]
    documented = dict(re.findall(r"^\| `(\w+)` \| (?:`(.*?)`)?", table, re.M))
    assert list(documented) == [field.name for field in fields(Settings)]
    assert load(**{name: default or None for name, default in documented.items()}) == Settings()
    assert load(re.search(r"```toml\n(.*?)```", manual, re.S)[1]) != Settings()
