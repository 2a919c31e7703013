"""Case files as people really save and type them."""

import pytest

from pbp import Case, InputError, shipped
from pbp.case.text import MAX_FILE_BYTES

CLEAN = shipped.cases()["mach2000"].read_text("utf-8").replace('2000 jet"', '2000 à Orléans"')
EXPECTED = Case.from_toml(CLEAN)


def read(folder, content):
    path = folder / "mes études" / "jet à Mach 2000.toml"
    path.parent.mkdir()
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return Case.read(path)


def edited(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new, 1)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encoding_and_line_ends_change_nothing(tmp_path, encoding, newline):
    assert read(tmp_path, CLEAN.replace("\n", newline).encode(encoding)) == EXPECTED


@pytest.mark.parametrize(
    ("title", "encoding"),
    [
        ("Сверхзвуковая струя газа", "cp1251"),
        ("Удар Седова", "cp1251"),
        ("Κρουστικό κύμα", "cp1253"),
        ("超音速ジェットの表", "cp932"),
        ("高超声速射流", "gbk"),
        ("초음속 제트", "cp949"),
        ("Tubo de choque, año 2×3", "cp1252"),
        ("Ü", "utf-8"),
        ("Luë Télü-Naçréné", "utf-8"),
        ("1+AGE-2 ~{ab~}", "ascii"),  # which is also UTF-7 and HZ
    ],
)
def test_title_in_another_script(tmp_path, title, encoding):
    assert read(tmp_path, edited("Mach 2000 à Orléans", title).encode(encoding)).title == title


def test_a_letter_from_a_code_page_in_a_comment_among_utf_8(tmp_path):
    assert read(tmp_path, CLEAN.encode() + b"# \xe9t\xe9\n") == EXPECTED


def test_an_empty_title_is_the_name_of_the_file(tmp_path):
    assert read(tmp_path, edited("Mach 2000 à Orléans", "")).title == "jet à Mach 2000"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("[mesh]", "[Mesh]"),
        ("gamma", "GAMMA"),
        ('"euler"', '" Euler"'),
        ("x_lower", "X-Lower"),
        ("degree = 2", 'degree = "2"\nFlux = "HLLC_HLL"\nshock-limiter = "Damping"'),
        ("[480, 240]", '[480.0, "240"]'),
        ("end = 0.001", 'end\xa0= "1e-3"'),
        ("pressure = 0.4127", 'pressure = "0.4127"'),
        ("ambient_density = 5.0", 'ambient-density = "5"'),
    ],
)
def test_spelling_changes_nothing(tmp_path, old, new):
    assert read(tmp_path, edited(old, new)) == EXPECTED


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("end = 0.001", "end = 0,001", "decimal point, not a comma"),
        ("end = 0.001", 'end = "0,001"', "decimal point, not a comma"),
        ("upper = [1, 0.25]", "upper = [1, 0,25]", "decimal comma"),
        ("end = 0.001", "end = 0.001\nend = 0.002", "repeated"),
        ("end = 0.001", "end = 0.001\nEnd = 0.002", "repeats the key 'end'"),
        ("[output]", "[mesh]", "repeated"),
        ("end = 0.001", "end = .001", "a digit on both sides"),
        ('gamma = "5/3"', "gamma = 5/3", "needs quotes"),
        ('system = "euler"', "system = “euler”", "straight quotes"),
        ("velocity = [800, 0]", "velocity = [800]", "boundary.x_lower[0].velocity: needs 2"),
        ("= 5.0", '= 5.0\nunused = "2*nothing"', "constants.unused: 'nothing'"),
    ],
)
def test_mistake_names_the_line_and_the_cause(tmp_path, old, new, cause):
    line = CLEAN[: CLEAN.index(old)].count("\n") + new.count("\n") + 1
    with pytest.raises(InputError, match=f"Mach 2000.toml, line {line}: ") as refusal:
        read(tmp_path, edited(old, new))
    assert cause in str(refusal.value)


def test_the_line_is_found_past_values_that_span_lines_and_look_like_keys():
    text = 'title = """\n[time]\nend = 1\n"""\n' + edited("end = 0.001", "end = -1").replace(
        "title =", "# title ="
    )
    line = text.split("\n").index("end = -1") + 1
    with pytest.raises(InputError, match=f"line {line}: time.end"):
        Case.from_toml(text)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\n", "is empty"),
        (b"# later", "equation: this section is missing"),
        (b"```toml\n", "line 1: remove this Markdown fence"),
        (b"#" * (MAX_FILE_BYTES + 1), "too large"),
        (b"a = " + b"[" * 100_000, "nested too deeply"),
        (b"a" + b".a" * 400_000 + b" = 1", "parts"),
        (b"a = " + b"1" * 100_000, "digits"),
        (b"\x89HDF\r\n\x1a\n", "--restart"),
        (b"\0\xff\0", "not a text file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_file_that_is_no_case(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


def test_case_is_found_by_name_and_a_local_file_comes_first(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sod").mkdir()
    assert Case.read("Double-Mach").name == "double_mach"
    assert Case.read("sod").mesh.cells == (200,)
    (tmp_path / "sod.toml").write_bytes(CLEAN.encode())
    assert Case.read("sod") == EXPECTED
    with pytest.raises(InputError, match="did you mean 'mach2000'"):
        Case.read("mach200")
