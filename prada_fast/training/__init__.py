"""The schedules and their steps. They drive an engine and never see the data's source."""
