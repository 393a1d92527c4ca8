"""C that the tests add to a bundle's files, to reach what no caller can. "toy" stands for the problem's name."""

from typing import NamedTuple


class Entry(NamedTuple):
    file: str
    declarations: str
    """For the C and for cffi."""
    definitions: str = ""
    replaces: str = ""
    """A function of the file, whose own definition gains the ending _itself."""


ENTRIES = {
    # It stands between the step and its solver. From the call `first_lie` on, it answers with `claim` and `u`.
    # It keeps the means of the second call's cones.
    "solver": Entry(
        "solver",
        """typedef struct {
            int calls, iterations, earlier_iterations, first_lie, claim, count;
            double u, mean[8][TOY_NY];
        } script_of_solver;
        extern script_of_solver toy_script;""",
        """script_of_solver toy_script;
        toy_status toy_solve_program(toy_solver_scratch *scratch, const toy_program *program, const toy_real *u_ref,
            toy_real *u, toy_info *info)
        {
            toy_status status = toy_solve_program_itself(scratch, program, u_ref, u, info);
            toy_script.calls++;
            toy_script.earlier_iterations = toy_script.iterations;
            toy_script.iterations += info->iterations;
            for (int k = 0; toy_script.calls == 2 && k < program->count && k < 8; toy_script.count = ++k) {
                for (int i = 0; i < TOY_NY; i++) { toy_script.mean[k][i] = program->cone[k].mean[i]; }
            }
            if (toy_script.first_lie && toy_script.calls >= toy_script.first_lie) {
                for (int i = 0; i < TOY_NU; i++) { u[i] = toy_script.u; }
                status = toy_script.claim;
            }
            return status;
        }""",
        "toy_solve_program",
    ),
    "lost_region": Entry(
        "cones",
        "extern int toy_loses_region;",
        """int toy_loses_region;
        toy_status toy_find_cones(toy_workspace *work, const toy_real *x)
        {
            const toy_status status = toy_find_cones_itself(work, x);
            work->cones.region[0] = toy_loses_region ? -1 : work->cones.region[0];
            return status;
        }""",
        "toy_find_cones",
    ),
    "lower": Entry(
        "online",
        "void toy_lower(toy_cone *constraint, toy_real amount);",
        "void toy_lower(toy_cone *constraint, toy_real amount) { lower(constraint, amount); }",
    ),
    "slots": Entry(
        "cones",
        "int toy_used(toy_real count, int slots);",
        "int toy_used(toy_real count, int slots) { return toy_slots_in_use(count, slots); }",
    ),
    "barriers_hold": Entry(
        "cones", "_Bool toy_barriers_hold(toy_workspace *, const toy_real *, toy_real *);"
    ),
    "rollout": Entry(
        "look_ahead",
        "toy_real toy_least_from(toy_workspace *, const toy_real *); int toy_jumps_beyond_most(toy_workspace *);",
        """toy_real toy_least_from(toy_workspace *work, const toy_real *x)
        {
            const toy_real u[TOY_NU] = {0};
            const task asked = {.u = u};
            outcome found;
            copy(TOY_NX, work->rollout.first, x);
            roll(work, &asked, &found);
            return found.least;
        }
        int toy_jumps_beyond_most(toy_workspace *work)
        {
            const task asked = {0};
            walk at;
            begin(work, &asked, &at);
            for (int n = 0; n <= MOST_JUMPS; n++) {
                at.due = 0;
                at.left = TOY_DT;
                jump(work, &at);
            }
            return at.jumps - MOST_JUMPS;
        }""",
    ),
}


def with_entries(files, name, keys):
    """The files with these entries, and what cffi must be told of them."""
    files, declarations = dict(files), ""
    for key in keys:
        entry = Entry(*(text.replace("toy", name).replace("TOY", name.upper()) for text in ENTRIES[key]))
        text = files[f"{name}_{entry.file}.c"].decode()
        if entry.replaces:
            text = f"#define {entry.replaces} {entry.replaces}_itself\n{text}\n#undef {entry.replaces}"
        files[f"{name}_{entry.file}.c"] = f"{text}\n{entry.declarations}\n{entry.definitions}\n".encode()
        declarations += f"\n{entry.declarations}"
    return files, declarations
