# What Holdfast uses of E2B's API and e2b-openapi.yml is too old to have. openapi.py merges this into that file, and
# checks each field, route and status against the generated client in the `e2b` package.
paths:
  /v2/sandboxes:
    post:
      operationId: post_v2_sandboxes
      requestBody:
        required: true
        content: { application/json: { schema: { $ref: "#/components/schemas/NewSandboxV2" } } }
      responses:
        "201": &sandbox
          content: { application/json: { schema: { $ref: "#/components/schemas/Sandbox" } } }
        "400": &error { $ref: "#/components/responses/400" }
        "401": *error
        "404": *error
  /v2/sandboxes/{sandboxID}/connect:
    post:
      operationId: post_v_2_sandboxes_sandbox_id_connect
      requestBody:
        content: { application/json: { schema: { $ref: "#/components/schemas/ConnectSandboxV2" } } }
      responses: { "200": *sandbox, "201": *sandbox, "400": *error, "401": *error, "404": *error, "409": *error }
components:
  schemas:
    NewSandboxV2:
      required: [templateID]
      properties:
        templateID: { type: string }
        timeout: { type: integer, format: int32 }
        autoPause: { type: boolean }
        autoResume: { $ref: "#/components/schemas/SandboxAutoResumeConfig" }
        network: { $ref: "#/components/schemas/SandboxNetworkConfig" }
        metadata: { $ref: "#/components/schemas/SandboxMetadata" }
        envVars: { $ref: "#/components/schemas/EnvVars" }
    ConnectSandboxV2:
      properties:
        timeout: { type: integer, format: int32 }
        memory: { type: boolean }
    SandboxDetail:
      properties:
        pauseMode: { type: string }
