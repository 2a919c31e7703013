"""The keys of geometry, solids, gravity, scalars, subsonic sides and shallow water."""

import pickle
import re

import pytest
from support import launch

from pbp import Case, Equation, InputError, Nonconservative
from pbp.cli import main

JET = """\
[equation]
system = "euler"
scalars = ["dye"]

[mesh]
lower = [0, 0]
upper = [1, 0.5]
cells = [16, 8]
geometry = "axisymmetric"
solid = "x > 0.75 and y < 0.25"

[time]
end = 0.1

[gravity]
acceleration = [-1.5, 0]
equilibrium = { density = "exp(-1.5*x)", pressure = "exp(-1.5*x)" }

[initial]
density = "exp(-1.5*x)"
velocity = [0, 0]
pressure = "exp(-1.5*x)"
dye = "x < 0.25"

[boundary]
x_lower = { kind = "far-field", density = 1, velocity = [0.3, 0], pressure = 1, dye = 0.5 }
x_upper = { kind = "pressure", pressure = 0.9 }
y_upper = "wall"
"""
LINE = "mesh = { lower = -2, upper = 2, cells = 16 }\ntime = { end = 0.1 }\n"
LAKE = f"""{LINE}
equation = {{ system = "shallow-water", gravity = 2, bed = "0.5*x^2" }}
initial = {{ depth = "max(1 - bed, 0)", velocity = 0 }}
boundary = {{ default = "wall" }}
"""
WIND = f"""{LINE}
equation = {{ system = "advection", velocity = ["2 + sin(x)"] }}
initial = {{ u = "1 / velocity_x" }}
boundary = {{ default = "outflow" }}
"""
CASES = {"jet": JET, "lake": LAKE, "wind": WIND}

# The changes, separated by " & ", and the message from its key on, with ... for any text.
REFUSALS = {
    "jet": """
mesh.lower=[0,-0.1] | mesh.lower: y is the radius ... cannot be negative: -0.1
mesh.geometry=spherical | mesh.geometry: spherical means one axis
mesh={lower=[0,0,0],upper=[1,1,1],cells=[2,2,2],geometry="axisymmetric"} | mesh.geometry: ... 3 axes
mesh.geometry=cylindrical | mesh.geometry: ... choose from cartesian, axisymmetric, spherical
mesh.geometry= | boundary.default: is needed ... y_lower
boundary.y_lower=outflow | boundary.y_lower: is at radius 0
boundary.y_upper=periodic | boundary.y_upper: ... radius, which is not periodic
boundary.y_upper= & boundary.default=periodic | boundary.default: y_upper is a side of the radius
mesh.solid=x>-1 | mesh.solid: holds at the centre of every cell
mesh.solid=true | mesh.solid: expected a number or a formula
mesh.solid=x>t | mesh.solid: may vary with position, but not with time
mesh.solid=density>1 | mesh.solid: 'density' ... is not a name that is known here
scheme.shock_limiter=weno | scheme.shock_limiter: weno ... a solid lacks; choose "damping"
equation.solid=x>0.5 | equation.solid: unknown key; it belongs in [mesh]
mesh.scalars=[ink] | mesh.scalars: unknown key; it belongs in [equation]
acceleration=[0,1] | acceleration: unknown key; it belongs in [gravity]
equation.gravity=9.81 | equation.gravity: unknown key; it belongs in [gravity]
gravity=-9.81 | gravity: is a section
gravity.g=1 | gravity.g: unknown key
gravity.acceleration= | gravity.acceleration: is missing
gravity.acceleration=-1.5 | gravity.acceleration: needs 2 entries
gravity.acceleration=[-t,0] | gravity.acceleration: ... not with time
gravity={acceleration=["log(x-0.5)",0]} | gravity.acceleration is nan at x =
gravity.acceleration=[1.5,0] | gravity.equilibrium: is no equilibrium: ... along x is -1.47
gravity.acceleration=[-1.5,1] | gravity.equilibrium: is no equilibrium: ... along y is 0,
gravity.equilibrium=true | gravity.equilibrium: expected a table
gravity.equilibrium.density= | gravity.equilibrium.density: is missing
gravity.equilibrium.velocity=[0,0] | gravity.equilibrium.velocity: unknown key
gravity.equilibrium.density=-1 | gravity.equilibrium: density = -1 at ... is not positive
gravity.equilibrium.pressure=1-3*x | gravity.equilibrium: pressure = -... is not positive
gravity.equilibrium.pressure=exp(-1.5*x)+(x>0.5) | gravity.equilibrium: has a jump
gravity.equilibrium={density="200*exp(-300*x)",pressure="exp(-300*x)"} | equilibrium: ... refine
boundary.x_lower=periodic & boundary.x_upper=periodic | gravity.equilibrium: ... periodic sides
scheme.flux=hll | scheme.flux: hll would diffuse gravity.equilibrium; choose "hllc-hll"
mesh.solid= & scheme.shock_limiter=tvb | scheme.shock_limiter: tvb would disturb gravity.equilibrium
equation.scalars=dye,ink | equation.scalars: expected names
equation.scalars=[red-dye] | equation.scalars: expected names
equation.scalars=1 | equation.scalars: expected names
equation.scalars=[dye,Dye] | equation.scalars: the name 'Dye' is taken
equation.scalars=[dye,dye_density] | equation.scalars: the name 'dye_density' is taken
equation.scalars=[gamma] | equation.scalars: the name 'gamma' is taken
equation.scalars=[velocity_x] | equation.scalars: the name 'velocity_x' is taken
equation.scalars=[T] | equation.scalars: the name 'T' is taken
equation.scalars=[pi] | equation.scalars: the name 'pi' is taken
equation.scalars=[dye,ink] | initial.ink: is missing
initial.dye=1.5 | initial: dye = 1.5 at ... a scalar lies in [0, 1]
initial.dye=x-0.5 | initial: dye = -0.4... a scalar lies in [0, 1]
boundary.x_lower.dye=2 | boundary.x_lower: dye = 2 at ... a scalar lies in [0, 1]
source.dye=-dye | source.dye: unknown key; ... dye_density
boundary.x_upper=pressure | boundary.x_upper.pressure: is missing
boundary.x_upper.pressure=0 | boundary.x_upper: pressure = 0 at ... is not positive
boundary.x_upper.density=1 | boundary.x_upper.density: this kind takes only the pressure
boundary.x_upper.kind=outflow | boundary.x_upper.pressure: only inflow and far-field take a state
boundary.x_upper=far-field | boundary.x_upper.density: is missing
boundary.x_lower.kind=farfield | boundary.x_lower.kind: ... did you mean 'far-field'
""",
    "lake": """
initial.depth=1-bed | initial: depth = -0.8... is negative
boundary.x_upper={kind="far-field",depth=-1,velocity=0} | boundary.x_upper: depth = -1 ... negative
equation.gravity=-9.81 | equation.gravity: must be positive
equation.gravity=x | equation.gravity: 'x' ... is not a name that is known here
equation.bed=x*t | equation.bed: ... not with time
equation.bed=log(x) | equation.bed is nan at x =
equation.bed=[x] | equation.bed: expected a number or a formula
equation.scalars=[bed] | equation.scalars: the name 'bed' is taken
gravity.acceleration=-1 | gravity: ShallowWater cannot ... equation.gravity and equation.bed
boundary.x_upper={kind="pressure",pressure=1} | boundary.x_upper: only a gas's ... try far-field
boundary.default=pressure | boundary.default: only a gas's pressure can be held
scheme.shock_limiter=weno | scheme.shock_limiter: weno would disturb a lake at rest
""",
    "wind": """
equation.velocity=[x,1] | equation.velocity: needs 1 entries
equation.velocity=[t] | equation.velocity[0]: ... not with time
equation.scalars=[dye] | equation.scalars: ... Advection has none
mesh.solid=x>1 | mesh.solid: ... Advection conserves none
gravity.acceleration=1 | gravity: Advection cannot ... Advection.gravity_source
""",
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("physics")
    for name, text in CASES.items():
        (folder / f"{name}.toml").write_text(text)
    return {name: folder / f"{name}.toml" for name in CASES}


@pytest.mark.parametrize(
    "name, changes, message",
    [(name, *row.split(" | ")) for name in CASES for row in REFUSALS[name].strip().splitlines()],
)
def test_check_names_the_key_and_the_cause(name, changes, message, files, capsys):
    settings = [f"--set={change}" for change in changes.split(" & ")]
    assert main(["check", str(files[name]), *settings]) == 2
    pattern = ".*".join(re.escape(part.strip()) for part in message.split("..."))
    assert re.search(pattern, capsys.readouterr().err)


def test_a_mistake_in_a_file_has_its_line():
    for old, new, line in [('["dye"]', '["x"]', 3), ("[-1.5, 0]", "[-1.5]", 16), ("0.75", "r", 10)]:
        with pytest.raises(InputError, match=f"line {line}: "):
            Case.from_toml(JET.replace(old, new))


def test_check_accepts_the_cases_without_mpi(files):
    script = (
        "import sys; from pbp.cli import main\n"
        "assert all(main(['check', path]) == 0 for path in sys.argv[1:])\n"
        "assert 'mpi4py' not in sys.modules"
    )
    done = launch.run("-c", script, *files.values())
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("name", CASES)
def test_a_resolved_case_reads_back(name):
    case = Case.from_toml(CASES[name])
    assert Case.from_toml(case.to_toml()) == case == pickle.loads(pickle.dumps(case))


def test_a_resolved_case_has_every_key():
    jet, lake, wind = (Case.from_toml(text).to_dict() for text in CASES.values())
    assert jet["equation"]["scalars"] == ["dye"]
    assert jet["mesh"]["geometry"] == "axisymmetric"
    assert jet["mesh"]["solid"] == "x > 0.75 and y < 0.25"
    at_rest = dict.fromkeys(["density", "pressure"], "exp(-1.5*x)")
    assert jet["gravity"] == {"acceleration": [-1.5, 0], "equilibrium": at_rest}
    assert jet["boundary"]["x_lower"][0]["dye"] == 0.5
    assert jet["boundary"]["x_upper"] == [{"kind": "pressure", "pressure": 0.9}]
    water = {"system": "shallow-water", "gravity": 2, "bed": "0.5*x^2", "manning": 0}
    assert lake["equation"] == water
    assert wind["equation"]["velocity"] == ["2 + sin(x)"]


def test_set_adds_the_keys_and_removes_them_again(tmp_path):
    plain = Case.read("mach2000", ["mesh.lower[1]=0", "boundary={default='outflow'}"])
    additions = {
        "mesh.geometry": "axisymmetric",
        "mesh.solid": "x > 0.5",
        "equation.scalars": "[dye]",
        "initial.dye": "0",
        "gravity.acceleration": "[0, 0]",
        "gravity.equilibrium": "{density = 1, pressure = 1}",
    }
    path = tmp_path / "case.toml"
    path.write_text(plain.replace({"boundary.y_lower": "wall"}).to_toml())
    plain, full = Case.read(path), Case.read(path, [f"{k}={v}" for k, v in additions.items()])
    assert all(key.split(".")[1] in full.to_dict()[key.split(".")[0]] for key in additions)
    path.write_text(full.to_toml())
    for word in ("", "none"):
        assert Case.read(path, [f"{key}={word}" for key in additions]) == plain


def test_a_preset_gives_way_to_the_physics(files):
    jet, lake, wind = (Case.read(path, ["scheme.preset=paper"]).scheme for path in files.values())
    assert (jet.flux, jet.shock_limiter) == ("hllc-hll", "damping")
    assert (lake.shock_limiter, wind.shock_limiter) == ("damping", "weno")
    flat = Case.read(files["lake"], ["scheme.preset=paper", "equation.bed="])
    assert flat.scheme.shock_limiter == "weno"


def test_loose_spelling_means_the_same(files):
    loose = [
        "Mesh.Geometry=AXISYMMETRIC",
        "equation.scalars=dye",
        "boundary.x_lower.kind=Far field",
    ]
    assert Case.read(files["jet"], loose) == Case.read(files["jet"])
    assert Case.read(files["lake"], ["equation.system=Shallow_Water"]) == Case.read(files["lake"])


def test_a_constant_with_a_fields_name_is_refused_unless_they_agree():
    def lake(bed):
        return Case.from_toml(f'constants = {{ bed = "x^2" }}\n{LAKE}'.replace("0.5*x^2", bed))

    assert lake("bed").ambiguities == lake("x^2").ambiguities == ()
    with pytest.raises(InputError, match=r"constants\.bed: is 'x\^2', but equation\.bed is"):
        lake("2*bed")


class Dust(Equation):
    conserved = ("density", "momentum")
    vectors = ("momentum",)
    positive = ("density",)

    def flux(self, u, axis):
        return [u[1], u[1] * u[1] / u[0]]

    def wave_speed(self, u, axis):
        return abs(u[1] / u[0])

    def gravity_source(self, u, acceleration):
        return [0.0, u[0] * acceleration[0]]


class TwoSided(Dust, Nonconservative):
    pass


class TwoVectors(Dust):
    vectors = ("density", "momentum")
    positive = ()


AT_REST = {"acceleration": 0, "equilibrium": {"density": 1, "pressure": 1}}


@pytest.mark.parametrize(
    "system, changes, message",
    [
        (Dust, {"mesh.geometry": "spherical"}, r"mesh\.geometry: .* Dust\.isotropic_stress"),
        (TwoVectors, {"mesh.geometry": "spherical"}, r"mesh\.geometry: .* one vector"),
        (Dust, {"gravity": AT_REST}, r"gravity\.equilibrium: only Euler's"),
        (TwoSided, {"equation.scalars": ["dye"]}, r"equation\.scalars: .* non-conservative"),
    ],
)
def test_a_users_equation_is_refused_what_it_cannot_do(system, changes, message):
    own = {"equation": {"system": system}, "initial": {"density": 1, "momentum": 0}}
    case = Case.from_toml(WIND).replace(own | {"mesh.lower": 1})
    with pytest.raises(InputError, match=message):
        case.replace(changes)
