"""Make demo.png, the README's figure, from the example of ``trajecta init chicago``.

python docs/images/demo.py
"""

import tempfile
from pathlib import Path

from trajecta.pipeline import Campaign
from trajecta.pipeline.examples import write_example
from trajecta.pipeline.report import figures

SETTINGS = {"scenarios.reopening.scale.transmission": 1.5, "method.reproducible": True}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_example("chicago", Path(folder))
        campaign = Campaign.from_file(Path(folder, "chicago.toml"), SETTINGS)
        campaign.run()
        campaign.forecast("2020-07-13")
        figures.overview(campaign.store).savefig(Path(__file__).with_suffix(".png"), dpi=110)


if __name__ == "__main__":
    main()
