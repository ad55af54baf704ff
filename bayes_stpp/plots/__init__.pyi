from . import style as style
from .forecasts import fan_chart as fan_chart
from .forecasts import forecast_map as forecast_map
