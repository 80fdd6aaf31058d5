"""Small PEST cases, whose model copies its input: its output o_x is its parameter x."""

from support import write

PARAMETERS = "parnme,partrans,parval1,parlbnd,parubnd"
OBSERVATIONS = "obsnme,obsval,weight,obgnme"
ONE = f"{PARAMETERS}\na,none,0,-8,8"  # Its prior has a variance of 16,
DATUM = f"{OBSERVATIONS}\no_a,2,1,h"
GAIN = 16 / 17  # so a realisation goes this share of the way to its datum.
TWO = f"{ONE}\nb,none,0,-8,8"
DATA = f"{DATUM}\no_b,1,1,h"
DRAWS = "real_name,a\nw,-3\nx,-1\ny,1\nz,3\n"


def pest_case(folder, options="", parameters=ONE, observations=DATUM, sections="", **files):
    names = [row.split(",")[0] for row in parameters.split("\n")[1:]]
    folder.mkdir(exist_ok=True)
    write(
        folder,
        in_tpl="ptf ~\n" + "".join(f"~{name:20}~\n" for name in names),
        out_ins="pif ~\n" + "".join(f"l1 !o_{name}!\n" for name in names),
        parameters_csv=parameters,
        observations_csv=observations,
        case_pst=f"pcf version=2\n* control data keyword\n{options}\n* parameter data external\nparameters.csv\n"
        "* observation data external\nobservations.csv\n* model command line\ncp in.txt out.txt\n"
        f"* model input\nin.tpl in.txt\n* model output\nout.ins out.txt\n{sections}",
        **files,
    )
    return folder / "case.pst"
