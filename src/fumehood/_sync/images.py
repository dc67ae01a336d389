"""The blocking calls for images, apart from `shells` since few programs need what they import."""

from fumehood import aio
from fumehood._sync.sandbox import _function

build_image = _function(aio.build_image)
export_image = _function(aio.export_image)
gc = _function(aio.gc)
import_image = _function(aio.import_image)
inspect_image = _function(aio.inspect_image)
list_images = _function(aio.list_images)
pull_image = _function(aio.pull_image)
remove_image = _function(aio.remove_image)
