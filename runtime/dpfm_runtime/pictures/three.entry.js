// The parts of three.js that the viewer uses. CONTRIBUTING.md says how this becomes three.min.js.
export {
  BufferAttribute,
  BufferGeometry,
  DoubleSide,
  Mesh,
  OrthographicCamera,
  Points,
  ShaderMaterial,
  Vector3,
  WebGLRenderer,
} from "three";
