// The virtual vehicle of vda-5050-lib: node vehicle.js PORT X Y TIME_LAPSE
const { AgvController, VirtualAgvAdapter } = require("vda-5050-lib");

const [port, x, y, timeLapse] = process.argv.slice(2).map(Number);
const vehicle = new AgvController(
  { manufacturer: "maker", serialNumber: "one" },
  { interfaceName: "uagv", transport: { brokerUrl: `mqtt://127.0.0.1:${port}` }, vdaVersion: "2.0.0" },
  { agvAdapterType: VirtualAgvAdapter, publishVisualizationInterval: 100 },
  {
    initialPosition: { mapId: "yard", x, y, theta: 0, lastNodeId: "" },
    vehicleSpeed: 2,
    tickRate: 20,
    timeLapse,
  },
);
vehicle.start().then(() => console.log("ready"));
