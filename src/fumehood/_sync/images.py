"""The blocking calls for images, in a module of their own since few programs need what they import."""

from fumehood._sync.wrappers import function
from fumehood.catalog import images

build_image = function(images.build_image)
export_image = function(images.export_image)
gc = function(images.gc)
import_image = function(images.import_image)
inspect_image = function(images.inspect_image)
list_images = function(images.list_images)
pull_image = function(images.pull_image)
remove_image = function(images.remove_image)
