"""From a Pyomo model to exact derivatives, Ipopt and sensitivities. It knows no epidemiology."""
