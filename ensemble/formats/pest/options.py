"""What becomes of each option of PEST++, and of each column that it adds to the external tables.

An option changes the answer if it changes what is estimated: the prior, the data, their weights or noise, or who is in
the ensemble. Such a one is honoured, or refused by the methods that it bears on. One that only tunes the way there, or
serves another program of the suite, is ignored.

Reference: the PEST++ 5.2 users' manual, and `pest_data_structs.cpp` for the other names of an option.
"""

from fnmatch import fnmatchcase
from typing import NamedTuple

from ensemble.text.fortran_numbers import read_number

Methods = tuple[str, ...]

SMOOTHER: Methods = ("smoother",)
REGULARIZED: Methods = ("regularized",)
INVERSIONS = REGULARIZED + SMOOTHER
EVERY_METHOD = (*INVERSIONS, "any other")


class Option(NamedTuple):
    names: str  # the one that the code uses, and then its aliases
    methods: Methods  # that it bears on
    way_on: str = ""  # if they refuse it
    harmless: tuple[float, ...] = (0,)  # values at which they need not, where false is 0 and true is 1
    is_file: bool = False

    def refuses(self, text: str) -> bool:
        values = (read_switch(word) for word in text.replace(",", " ").split())
        return bool(self.way_on) and not all(value in self.harmless for value in values)


_WEIGHTS = "Remove it, and put the weights that you want in the control file."

_OPTIONS = (
    Option("pestmode", EVERY_METHOD),
    Option("additional_ins_delimiters", EVERY_METHOD),
    Option("tpl_force_decimal", EVERY_METHOD),
    Option("tie_by_group", EVERY_METHOD),
    Option("enforce_tied_bounds", EVERY_METHOD),
    Option("obscov obscov_filename observation_covariance observation_covariance_filename", EVERY_METHOD),
    Option("random_seed rand_seed", EVERY_METHOD),
    Option("forecasts predictions", EVERY_METHOD),
    Option("noptmax", INVERSIONS),
    Option("parcov parcov_filename parameter_covariance", INVERSIONS, is_file=True),
    Option("par_sigma_range", INVERSIONS),
    Option("phimlim", REGULARIZED),
    Option("phimaccept", REGULARIZED),
    Option("fracphim", REGULARIZED),
    Option("wfmin", REGULARIZED),
    Option("wfmax", REGULARIZED),
    Option("iregadj", REGULARIZED),
    Option("ies_num_reals", SMOOTHER),
    Option("ies_parameter_ensemble ies_par_en ies_par_csv ies_parameter_csv", SMOOTHER, is_file=True),
    Option("ies_observation_ensemble ies_obs_en ies_obs_csv ies_observation_csv", SMOOTHER, is_file=True),
    Option("ies_csv_by_reals", SMOOTHER),
    Option("ies_include_base ies_add_base", SMOOTHER),
    Option("ies_no_noise", SMOOTHER),
    Option("ies_bad_phi", SMOOTHER),
    Option("ies_bad_phi_sigma", SMOOTHER),
    Option("ies_drop_conflicts", SMOOTHER),
    Option("ies_pdc_sigma_distance", SMOOTHER),
    Option("ies_run_realname", SMOOTHER),
    Option("use_dynamic_reg", REGULARIZED, "Remove it, and set WFMIN and WFMAX to WFINIT.", harmless=(1,)),
    Option("ies_restart_parameter_ensemble ies_restart_par_en", SMOOTHER, is_file=True),
    Option("ies_restart_observation_ensemble ies_restart_obs_en ies_restart_obs_ensemble", SMOOTHER, is_file=True),
    Option("ies_weight_ensemble ies_weights_ensemble ies_weight_en ies_weights_en", SMOOTHER, _WEIGHTS),
    Option("ies_phi_factor_file", SMOOTHER, _WEIGHTS),
    Option("ies_localizer", SMOOTHER, "Remove it: the smoother localises by itself. Fix what no datum may move."),
    Option("ies_enforce_bounds", SMOOTHER, "Remove it, and widen the bounds.", harmless=(1,)),
    Option("ies_reg_factor ies_reg_fac", SMOOTHER, "Remove it: the prior holds each realisation near its first draw."),
    Option("ies_n_iter_reinflate ies_n_iter_mean", SMOOTHER, "Remove it. Against collapse, use more realisations."),
    Option("ies_multimodal_alpha", SMOOTHER, "Remove it, if one mode of the posterior will do.", harmless=(0, 1)),
)

# By section and name. The usual columns are in `tables.py`, and any other is ignored.
COLUMNS = {
    ("parameter data", "standard_deviation"): Option("standard_deviation", INVERSIONS),
    ("observation data", "standard_deviation"): Option("standard_deviation", SMOOTHER),
    ("observation data", "lower_bound"): Option("lower_bound", SMOOTHER),
    ("observation data", "upper_bound"): Option("upper_bound", SMOOTHER),
    ("observation data", "drop_violations"): Option("drop_violations", SMOOTHER, "Remove it. ies_bad_phi may serve."),
    ("observation data", "link_to"): Option("link_to", SMOOTHER, "Remove it, and read that output a second time."),
}

# They state another problem than calibration, so `case.py` refuses the whole file.
MANAGEMENT = (
    "opt_dec_var_groups", "opt_decision_variable_groups", "opt_obj_func", "opt_objective_function", "opt_direction",
    "opt_constraint_groups", "mou_objectives",
)  # fmt: skip

_IGNORED = (
    # PEST's own variables
    "rstfle npar nobs npargp nprior nobsgp maxcompdim ntplfle ninsfle precis dpoint numcom jacfile messfile obsreref "
    "rlambda1 rlamfac phiratsuf phiredlam numlam jacupdate lamforgive derforgive relparmax facparmax facorig "
    "iboundstick upvecbend absparmax phiredswh noptswitch splitswh doaui dosenreuse boundscale phiredstp nphistp "
    "nphinored relparstp nrelpar phistopthresh lastrun phiabandon icov icor ieig ires jcosave verboserec jcosaveitn "
    "reisaveitn parsaveitn parsaverun svdmode maxsing eigthresh eigwrite wfinit wffac wftol memsave linreg regcontinue "
    # the steps of PESTPP-GLM, and its further reports
    "max_n_super super_eigthres* n_iter_base n_iter_super svd_pack super_relparmax max_super_frz_iter max_reg_iter "
    "lambdas lambda_scale_fac iteration_summary der_forgive uncertainty base_jacobian* "
    "hotstart_resfile jac_scale upgrade_augment upgrade_bounds auto_norm mat_inv glm_* "
    # the steps of PESTPP-IES, and its further reports
    "ies_use_approx* ies_lambda_* ies_init*_lam* ies_subset_* ies_accept_phi_fac ies_use_prior_scaling "
    "ies_use_empirical_prior ies_group_draws ies_enforce_chglim ies_center_on ies_use_mda ies_mda_* ies_autoadaloc* "
    "ies_update_by_reals ies_upgrades_in_memory ies_num_threads ies_verbose_level ies_save_* ies_ordered_binary "
    "ies_debug_* save_binary save_dense ensemble_output_precision "
    # what has no effect without one that is refused
    "ies_localize_how ies_loc*_type ies_localizer_forgive_* ies_phi_factors_by_real "
    "ies_reinflate_* "
    # the management of runs
    "max_run_fail overdue_* condor_submit_file yamr_poll_interval panther_* num_tpl_ins_threads check_tplins "
    "fill_tpl_zeros forgive_unknown_args debug_* "
    # the other programs
    "global_opt moea_name de_* sweep_* gsa_* opt_* mou_* sqp_* da_*"
)

BY_NAME = {name: option for option in _OPTIONS for name in option.names.split()}


def usual_name(name: str) -> str:
    return BY_NAME[name].names.split()[0] if name in BY_NAME else name


def is_ignored(name: str) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in _IGNORED.split())


def read_switch(word: str) -> float | None:
    """A number, or true as 1 and false as 0."""
    return {"true": 1.0, "t": 1.0, "false": 0.0, "f": 0.0}.get(word.lower().strip("."), read_number(word))
