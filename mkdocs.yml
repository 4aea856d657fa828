site_name: bifkit
site_description: Whole bifurcation diagrams, from the equations alone
theme:
  name: readthedocs
extra_css: [site.css]
hooks: [manual/hooks.py]
# Links then work in a site that is opened from disk.
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Start here:
      - tutorial.md
      - A bursting neuron: neuron.md
      - An SBML model: pathway.md
      - Gallery: gallery.md
      - coming-from.md
  - Guides:
      - plots.md
      - explorer.md
      - delays.md
      - angles-and-maps.md
      - sweeps.md
      - basins.md
      - In time: time.md
      - dulac.md
  - References:
      - interface.md
      - reference.md
      - models.md
      - xppaut.md
      - sbml.md
      - command-line.md
      - results.md
      - glossary.md
      - bibliography.md
  - Trust:
      - methods.md
      - warnings.md
      - speed.md
  - Contributing:
      - architecture.md
