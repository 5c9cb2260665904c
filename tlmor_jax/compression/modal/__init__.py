"""Models with too many lightly damped modes to compress: search on what matters, and measure on the whole.

    if has_many_modes(system, time):             # census.py: a dozen sparse factorisations
        modes = modal_form(system, time, name)   # modal_form.py: or NoModalForm, which says what would help
        model, error = strongest(modes, states)  # strongest.py: a small real (A, B, C) to search on
        modes.error(rom) / modes.norm            # modes.py: against all of the modes

`time` is a `TimeBase` of any kind, and models and poles are the kernel's: in discrete time, the delta form.
A `Modes` is the response h(t) = Σ cₖ bₖᵀ exp(λₖ t) without D, plus a small dense model for the poles that
are slow or nearly defective, as those of a rigid body are. It has, all in closed form:

    norm, is_zero, error(other)     as for a `Response`
    moments(poles, slopes)          ∫ h(t) exp(μt) dt and its derivative in μ, as `sampling.moments`
    sample(times)                   as `sampling.sample`
    integrated(D)                   the step response as a `Modes`, from one found on `step_time(time)`
    dual()                          the transposed response
    accuracy                        the relative error of h, estimated from direct solves with the model
    resolution                      the relative error below which `error` is rounding, about 1e-6
"""
