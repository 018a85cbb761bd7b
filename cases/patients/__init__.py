"""From a CT with contours to a case, through pyRadPlan, and from a plan to RTDOSE."""
