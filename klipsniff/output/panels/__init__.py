"""What each panel of the timeline shows, as data. `plots/` draws them with matplotlib, and `report/` in a browser."""
