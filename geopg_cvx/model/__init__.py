"""The problem as the solver sees it: functions of one flat vector, behind linear maps."""
