// Shows a set of tags in one namespace of the server.
"use strict";

const ACCESS = { r: "CurrentRead", w: "CurrentWrite", rw: "CurrentRead | CurrentWrite" };
const FOLDER_SIZE = 100;

function folderOf(tagName) {
  const [group, rest] = tagName.split(".");
  if (group === "Bulk") return `Bulk${Math.floor(Number(rest) / FOLDER_SIZE)}`;
  return group === "Types" || group === "Odd" ? group : "Process";
}

function addVendorTypes(namespace) {
  const WORD = namespace.createDataType({ browseName: "WORD", isAbstract: false, subtypeOf: "UInt16" });
  return {
    COUNTER_WORD: namespace.createDataType({ browseName: "COUNTER_WORD", isAbstract: false, subtypeOf: WORD }),
    LoopMode: namespace.addEnumerationType({
      browseName: "LoopMode",
      enumeration: ["Off", "Manual", "Auto", "Cascade", "Remote"],
    }),
  };
}

// Returns each node's tag, by the text of its node id.
function addNodes(addressSpace, uri, rootName, tags) {
  const namespace = addressSpace.registerNamespace(uri);
  const vendorTypes = addVendorTypes(namespace);
  const root = namespace.addFolder(addressSpace.rootFolder.objects, { browseName: rootName, nodeId: "s=Root" });
  const folders = {};
  const byNodeId = new Map();
  for (const tag of tags.values()) {
    const folder = folderOf(tag.name);
    folders[folder] ??= namespace.addFolder(root, { browseName: folder });
    const node = namespace.addVariable({
      organizedBy: folders[folder],
      browseName: { name: tag.name, namespaceIndex: namespace.index },
      nodeId: tag.identifier,
      dataType: vendorTypes[tag.declared] ?? tag.declared,
      valueRank: Array.isArray(tag.value) ? 1 : -1,
      accessLevel: ACCESS[tag.access],
      userAccessLevel: ACCESS[tag.access],
    });
    if (tag.access !== "w") node.readValue = () => tag.dataValue();
    byNodeId.set(node.nodeId.toString(), { tag, uri });
  }
  // A loop, for a browser to survive.
  folders.Odd.addReference({ referenceType: "Organizes", nodeId: root });
  return byNodeId;
}

module.exports = { addNodes };
