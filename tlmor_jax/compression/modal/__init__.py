"""Models with too many lightly damped modes to compress: search on what matters, and measure on the whole.

`counting` says from a dozen factorisations whether a model is of this kind. `modal_form` finds all its modes,
as a `ModalResponse`, on which every measure is a closed form. `strongest` picks the part to search on.
"""
