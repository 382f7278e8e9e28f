"""The model features that the simulator's shortcuts are known to handle.

For a model with any other feature, `LoadAnalysis` leaves stability open, no event is taken to be
impossible, and the general variant of the kernel runs. Before adding a feature here, check it
against `LoadAnalysis`, `ModelDiagnostics.is_impossible` and the assumptions in `kernel.variants`.
"""

_OF_THE_MODEL = "classes priority network horizon"
_OF_STATIONS = """
    servers infinite_servers groups pick:random shifts at_shift_end:hand_back speed_profile
    capacity sections when_full:block priorities:ignore interrupt_cost breakdowns next
    discipline:lcfs discipline:random discipline:sjf discipline:ps discipline:edf
    discipline:smart_fcfs discipline:myopic discipline:optimal
    preemption:resume preemption:restart preemption:resample
"""
_OF_CLASSES = """
    general_arrivals general_service general_think general_patience arrival_profile batch population
    size redraws_size per_size balk retry supersede patience expires:in_service expires:unnoticed
    allot completion:unnoticed success reward options
"""
_OF_ROUTES = "repeat choose shortest if_busy step_service step_priority step_size"

KNOWN_FEATURES = frozenset(f"{_OF_THE_MODEL} {_OF_STATIONS} {_OF_CLASSES} {_OF_ROUTES}".split())
