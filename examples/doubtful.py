"""The result is doubtful: what now?

`register` checks its own result. When the evidence is weak, `status` is "doubtful", `reason` says what to try, and the
command exits with 3. The result is still there, and may even be right. This page provokes three common failures and
cures each. It needs scikit-image, for a photograph.
"""

import textwrap

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage
from skimage import data

import torchmi

photo = data.camera().reshape(256, 2, 256, 2).mean((1, 3), dtype=np.float32) / 255


def compare(doubted, cured, name):
    """Print both statuses, and draw fixed in magenta under the warped image in green."""
    figure = Figure((6.4, 3.4), layout="constrained")
    for axes, title, result in zip(figure.subplots(1, 2), ("first try", "cured"), (doubted, cured), strict=True):
        print(textwrap.fill(f"{title}: {result.status}. {result.reason or ''}", 80))
        fixed, warped = np.array(result.fixed), np.array(result.warped)
        axes.imshow(np.dstack([fixed, warped, fixed]).clip(0, 1))
        axes.set(title=f"{title}: {result.status}", xticks=[], yticks=[])
    figure.savefig(name)


# %%
# ## The transform has too little freedom
#
# The moving picture is magnified, and the default transform is rigid, so no pose fits. The reason says
# so if some part still matches, and names the kind to try. Fixed is magenta, moving is
# green, and where they agree the overlay is grey.
#
# A wrong voxel size in a header has the same effect, so check `image.grid.spacing` first.
magnified = ndimage.zoom(photo, 1.3)[38:294, 38:294]
rigid = torchmi.register(photo, magnified)
scaled = torchmi.register(photo, magnified, "similarity")
compare(rigid, scaled, "too_little_freedom.png")

# %%
# ## One image is mirrored
#
# A slide was put in face down, or a header has left and right swapped. torchmi tries the mirror image, but never
# returns it unasked, because only you can know which side is which. Mend the image, or give a reflection as `initial`.
mirrored = photo[:, ::-1]
unflipped = torchmi.register(photo, mirrored)
reflection = [[1, 0, 0], [0, -1, 255], [0, 0, 1]]
reflected = torchmi.register(photo, mirrored, initial=reflection, search="none")
compare(unflipped, reflected, "mirrored.png")

# %%
# ## Several poses fit equally well
#
# In a repeating pattern, the images cannot tell which tile is which. Both overlays are perfect where the images
# overlap, yet the first is a guess. Mark a few matching points, roughly, and say with `max_shift` how far off they
# can be. No pose beyond that is taken, or counts against the result.
tiles = np.tile(photo[32:128:2, 80:176:2], (4, 4))
fixed, moving = tiles[40:168, 40:168], tiles[5:133, 10:138]
guessed = torchmi.register(fixed, moving)
landmarks = [[10, 10], [80, 20], [40, 90]], [[46, 39], [114, 52], [74, 121]]
marked = torchmi.register(fixed, moving, landmarks=landmarks, max_shift=10)
compare(guessed, marked, "repeating_pattern.png")
print("shifts:", guessed.matrix[:2, 2].round(1), "and", marked.matrix[:2, 2].round(1), "where the truth is [35 30]")

# %%
# ## Other doubts
#
# | the reason says | try |
# | --- | --- |
# | little of the foreground is in view | `initial` or `landmarks` |
# | little better than chance | check the files, and their [units](../docs/tutorials/microscopy.md) |
# | something else holds this pose | a mask that hides what differs, such as a lesion or a label |
# | the same after a motion in one direction | a field of view with an end or a mark in it |
# | a pose elsewhere fits better | `search="global"` |
# | a deformation folds, or changes volumes greatly | a higher `smoothness` |
#
# `result.evidence` has the figures behind [the status](../docs/registration.md#the-status). "ok" is evidence too, and
# no proof: when a result matters, [read its report](../docs/tutorials/demo.md#read-the-report).
