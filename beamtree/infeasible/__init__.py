"""Why a problem has no plan, and what would give it one."""
