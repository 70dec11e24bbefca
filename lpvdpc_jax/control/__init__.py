"""Planning: the cost, the limits, the scheduling strategies and one step of the QP."""
